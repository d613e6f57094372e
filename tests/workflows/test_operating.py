"""What an operator sees and can do in the Temporal UI."""

import pytest
from temporalio.api.sdk.v1 import WorkflowMetadata
from temporalio.client import WorkflowExecutionStatus, WorkflowFailureError

from tests.support.repos import FIX
from tests.support.waiting import processes_of


async def test_a_task_shows_its_title_stage_and_branch(stack, repo, gate):
    task = stack.create(gate, repo, title="Mend [it](http://x)")
    gate.wait()
    workflow = await stack.workflow(task)
    assert await (await workflow.describe()).static_summary() == r"Mend \[it\](http://x)"
    details = (
        await workflow.query("__temporal_workflow_metadata", result_type=WorkflowMetadata)
    ).current_details
    assert "stage: run" in details
    assert task["branch"] in details
    assert (await workflow.query("status"))["state"] == "running"
    gate.open()
    assert (
        (await workflow.result())["state"]
        == (await workflow.query("status"))["state"]
        == "completed"
    )


@pytest.mark.parametrize(
    ("verb", "state"), [("stop", "stopped"), ("interrupt", "interrupted"), ("abort", "aborted")]
)
async def test_a_halt_and_then_a_retry_as_signals(stack, repo, gate, verb, state):
    task = stack.create(f'echo "[$SHIFTBOSS_MESSAGE]"; {gate}', repo)
    gate.wait()
    workflow = await stack.workflow(task)
    await workflow.signal(verb)
    assert (stack.finish(task)["state"], processes_of(task)) == (state, [])
    gate.open()
    await workflow.signal("retry", {"message": "once more"})
    assert (await workflow.result())["attempt"] == 2
    assert stack.log(task).endswith("[once more]\n")


async def test_signals_take_any_argument_and_a_refused_one_does_no_harm(stack, repo, gate):
    task = stack.create(f'echo "[$SHIFTBOSS_MESSAGE]"; {gate}', repo)
    gate.wait()
    workflow = await stack.workflow(task)
    await workflow.signal("retry")
    for argument in (None, {}, "plain", {"message": "object"}, 42):
        await workflow.signal("reply", argument)
    await workflow.signal("wake", args=[1, 2])
    await workflow.signal("interrupt", args=["enough", "and more"])
    assert stack.finish(task)["error"] == "enough"
    gate.open()
    await workflow.signal("retry")
    await workflow.result()
    assert stack.log(task).endswith("[plain\n\nobject\n\n42]\n")
    assert "Refused" in "".join(str(event) for event in (await workflow.fetch_history()).events)


async def test_cancel_means_stop(stack, repo, gate):
    task = stack.create(f"{FIX}; {gate}", repo)
    gate.wait()
    workflow = await stack.workflow(task)
    await workflow.cancel()
    with pytest.raises(WorkflowFailureError):
        await workflow.result()
    assert (await workflow.describe()).status is WorkflowExecutionStatus.CANCELED
    assert (stack.get(task)["state"], processes_of(task)) == ("stopped", [])
    assert "+ANSWER = 42" in stack.diff(task)


async def test_after_terminate_the_task_is_aborted_and_can_be_retried(stack, repo, gate):
    task = stack.create(f"{FIX}; {gate}", repo)
    gate.wait()
    workflow = await stack.workflow(task)
    await workflow.terminate()
    assert (stack.finish(task)["state"], processes_of(task)) == ("aborted", [])
    await workflow.terminate()
    gate.open()
    stack.steer(task, "retry")
    assert (stack.finish(task)["state"], repo.read(task["branch"], "answer.py")) == (
        "completed",
        "ANSWER = 42",
    )


async def test_the_workflow_closes_after_the_retry_window_and_http_can_still_retry(new_stack):
    stack = new_stack("[orchestrator]\nretry_window_hours = 0.0003").up()
    task = stack.run("test $SHIFTBOSS_ATTEMPT = 2")
    assert (await (await stack.workflow(task)).result())["state"] == "failed"
    stack.steer(task, "retry")
    assert stack.finish(task)["state"] == "completed"


async def test_the_history_stays_small_and_holds_no_text(stack, repo, gate):
    prompt = (
        f"seq -f 'output %g' 100000; echo $MINION_API_TOKEN; {FIX}; {gate}\n# {'prompt ' * 430_000}"
    )
    task = stack.create(prompt, repo, title="Big", checks=["echo check-output"])
    gate.wait()
    stack.steer(task, "reply", f"{'The start of a reply. ' * 10} Its private end.")
    gate.open()
    stack.finish(task)
    workflow = await stack.workflow(task)
    await workflow.result()
    history = b"".join(
        event.SerializeToString() for event in (await workflow.fetch_history()).events
    )
    assert len(history) < 40_000
    assert not [
        text for text in (b"prompt", b"output", b"sbt_", b"ANSWER", b"private") if text in history
    ]
