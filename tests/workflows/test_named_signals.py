"""A verb reaches its workflow under its own name, once, and the `status` query is used."""

import json

import pytest

from tests.support.member import Member
from tests.support.pipelines import start_work, workflow_of
from tests.support.repos import CHECK, FIX
from tests.support.temporal import applied, control, read, start_race
from tests.support.waiting import eventually


def test_the_history_tells_each_contracts_verbs_and_none_is_applied_twice(
    stack, temporal, repo, gate
):
    task = stack.create(f'echo "[$SHIFTBOSS_MESSAGE]"; {gate}', repo)
    gate.wait()
    long_reply = f"Use provider-secret. {'More. ' * 100}"
    stack.steer(task, "reply", long_reply)
    stack.http.delete(f"{stack.url}/tasks/{task['id']}").raise_for_status()
    stack.finish(task)
    stack.steer(task, "stop", status=409)
    stack.steer(task, "retry", "Again")
    gate.wait(2)
    stack.http.post(f"{stack.url}/api/tasks/{task['alias']}/interrupt").raise_for_status()

    assert temporal.verbs(f"task/{task['id']}", 4) == [
        ("reply", applied(message=long_reply.replace("provider-secret", "***")[:199] + "…")),
        ("stop", applied()),
        ("retry", applied(message="Again")),
        ("interrupt", applied()),
    ]
    task = stack.cleaned_up(task)
    assert (task["state"], task["attempt"]) == ("interrupted", 2)
    assert [text for role, text in stack.thread(task) if role == "user"][1:] == [
        long_reply.replace("provider-secret", "***"),
        "Again",
    ]


@pytest.mark.parametrize("verb", ["complete", "fail"])
def test_an_agents_claim_is_a_signal_that_no_operator_can_send(stack, temporal, agent, verb):
    workflow = f"task/{agent.task['id']}"
    temporal.signal(workflow, verb, {"message": "Forged"})
    agent.http.post(f"agent/task/{verb}", json={"description": f"With {agent.token}"})
    assert temporal.verbs(workflow, 2)[1] == (verb, applied("agent", "With ***"))
    agent.gate.open()
    assert "Forged" not in json.dumps(stack.finish(agent.task))


def test_a_members_receipt_names_the_member(stack, temporal, repo):
    member = Member(stack)
    task, job = member.take(repo)
    member.complete(job)
    ((verb, argument),) = temporal.verbs(f"task/{task['id']}", 1)
    assert (verb, argument["by"].partition("/")[0]) == ("complete", "member")


def test_an_operation_on_a_completed_task_goes_to_its_own_workflow(stack, temporal, repo):
    task = stack.run(FIX, repo, checks=[CHECK])
    workflow = f"task/{task['id']}"
    assert set(temporal.result(workflow)) == {
        *("state", "stage", "waiting_for", "attempt", "branch", "verdict", "version"),
        *("retry_window_seconds", "hold_seconds", "builtin_turn", "queue"),
    }
    run_id = temporal.describe(workflow).run_id
    for verb, kind in (("verify", "errand"), ("merge", "merge")):
        stack.steer(task, verb)
        assert temporal.verbs(f"{kind}/{task['id']}", 1) == [(verb, applied())]
    assert temporal.describe(workflow).run_id == run_id


def test_an_operator_can_verify_deliver_and_merge_by_signal(stack, temporal, repo, gate):
    hook = repo.hook("pre-receive", "exit 1")
    task = stack.cleaned_up(stack.create(FIX, repo, checks=[CHECK]))
    workflow = f"task/{task['id']}"
    temporal.signal(workflow, "merge")
    temporal.signal(workflow, "verify")
    eventually(lambda: "1 of 1 checks passed" in temporal.details(workflow))
    assert "Refused" in str(temporal.events(workflow))
    hook.unlink()
    temporal.signal(workflow, "deliver")
    stack.until(task, state="completed", delivered_commit=task["receipt"]["commit"])

    member = Member(stack)
    task, job = member.take(repo)
    member.push(job, gate.path.with_name("member"))
    member.say(job, "review_pending")
    stack.until(task, state="in_review", stage=None)
    temporal.signal(f"task/{task['id']}", "merge")
    assert temporal.result(f"task/{task['id']}")["state"] == "completed"
    assert stack.get(task)["merged_commit"] == repo.tip()


def test_a_run_and_a_race_get_their_verbs_and_pass_them_on(stack, temporal, repo, gate):
    run = start_work(stack, repo, gate)
    race = f"races/{start_race(stack, gate, repo)['id']}"
    gate.wait(3)
    for path, task_id in (
        (run, read(stack, run)["steps"]["first"]["task_id"]),
        (race, read(stack, race)["tasks"][0]),
    ):
        control(stack, f"{path}/abort")
        assert temporal.verbs(workflow_of(path), 1) == [("abort", applied())]
        ((verb, argument),) = temporal.verbs(f"task/{task_id}", 1)
        assert (verb, argument["by"]) == ("abort", workflow_of(path))
        stack.finish({"id": task_id})
    assert temporal.result(workflow_of(race)) == {
        "state": "aborted",
        "has_ended": True,
        "winner": None,
    }
    gate.open()
    control(stack, f"{run}/retry")
    assert temporal.result(workflow_of(run))["state"] == "completed"
    assert temporal.verbs(workflow_of(run), 2)[1] == ("retry", applied())


def test_status_comes_from_the_workflow_and_is_never_behind_the_row(stack, repo, gate):
    task = stack.create(
        f"{FIX}; {gate}", repo, checks=["echo provider-secret; false"], max_retries=0
    )
    gate.wait()

    def status():
        return read(stack, f"tasks/{task['alias']}/status")

    def from_workflow():
        return eventually(lambda: (answer := status())["source"] == "workflow" and answer)

    assert from_workflow().items() >= {"state": "running", "stage": "run", "error": None}.items()
    stack.steer(task, "stop", "Enough")
    assert status().items() >= {"state": "stopped", "error": "Enough"}.items()
    gate.open()
    stack.steer(task, "retry")
    stack.cleaned_up(task)
    answer = from_workflow()
    assert (answer["state"], answer["verdict"]) == ("failed", "rejected")
    assert answer["error"] == stack.get(task)["error"].replace("provider-secret", "***")
    assert f"task/{task['id']}: failed, rejected" in stack.cli("show", task["id"]).stdout
    assert json.loads(stack.cli("status", task["id"], "--json").stdout)["error"] == answer["error"]
