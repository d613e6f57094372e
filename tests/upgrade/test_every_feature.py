"""The data folders that were recorded with every feature in flight. None is ever edited.

`work_in_flight.py` says what is in them. Opening a folder sets all its work going, so one test
opens it, and makes each of the checks below in turn.
"""

import json
from types import SimpleNamespace

import pytest
from temporalio.client import WorkflowExecutionStatus, WorkflowHistory
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.worker import Replayer, UnsandboxedWorkflowRunner

from tests.support.attachments import PNG
from tests.support.member import Member
from tests.support.plans import Plans, step_states
from tests.support.ports import own_port
from tests.support.provider import results
from tests.support.temporal import Temporal, control, read
from tests.support.waiting import eventually
from tests.upgrade import archive
from tests.upgrade.surroundings import ISSUE, STACK_OPTIONS, Surroundings, model
from tests.upgrade.work_in_flight import schedules_of
from worker import WORKFLOWS

FOLDERS = sorted(set(archive.FOLDERS.iterdir()) - {archive.FOLDERS / "v8.tar.xz"})
each_folder = pytest.mark.parametrize("path", FOLDERS, ids=lambda path: path.name)

# The tasks that must deliver the fix with nobody's help, and the attempt that must deliver it.
ATTEMPTS = {
    **dict.fromkeys(("installing", "preparing", "running", "rebooted", "collecting"), 1),
    **dict.fromkeys(("verifying", "delivering", "cleaning", "dependant", "queued", "urgent"), 1),
    **dict.fromkeys(("replied", "in-the-last-slot", "in-a-tool", "in-a-call"), 1),
    **dict.fromkeys(("child", "grandchild"), 1),
    **dict.fromkeys(("rejected", "commented", "rate-limited"), 2),
}


async def replay_failures(histories):
    """Replays histories, and returns the errors. Other tests replay in the SDK's slow sandbox."""
    replayer = Replayer(
        workflows=WORKFLOWS,
        data_converter=pydantic_data_converter,
        workflow_runner=UnsandboxedWorkflowRunner(),
    )
    async with replayer.workflow_replay_iterator(histories) as results:
        return {
            result.history.workflow_id: result.replay_failure
            async for result in results
            if result.replay_failure
        }


@each_folder
async def test_each_recorded_history_replays(path):
    recorded = archive.histories_in(path)

    async def histories():
        for name, text in recorded.items():
            yield WorkflowHistory.from_json(name, text)

    assert recorded
    assert await replay_failures(histories()) == {}


@pytest.mark.slow
@pytest.mark.timeout(1500)
@each_folder
def test_it_opens_whole_and_all_its_work_ends_as_it_should(new_stack, provider, github, path):
    stack = new_stack(own_engine=True, **STACK_OPTIONS)
    port = own_port()
    archive.unpack(path, stack.folder, port)
    surroundings = Surroundings(stack, provider, github)
    surroundings.configure()
    surroundings.project.open_issue(*ISSUE)
    provider.script = model
    recording = json.loads((stack.folder / "recording.json").read_text())
    kept = SimpleNamespace(**recording, **vars(surroundings), provider=provider)
    stack.up("--port", port)

    what_was_at_rest_is_unchanged(kept)
    tasks_go_on_from_each_stage(kept)
    messages_attachments_and_snapshots_arrive(kept)
    questions_are_answered(kept)
    keys_and_budgets_hold(kept)
    schedules_run_unless_paused(kept)
    merges_land(kept)
    stacks_land(kept)  # only from here on does `main` have the fix
    plans_complete(kept)
    races_and_pipelines_complete(kept)
    members_report(kept)
    issues_get_their_pull_requests(kept)
    no_task_is_lost_or_left_at_work(kept)
    each_open_run_went_on_from_its_history(kept)
    assert "Traceback" not in stack.output


def in_shape_of(old, new):
    """Returns `new` without the fields that it has gained since `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: in_shape_of(old[key], new[key]) for key in old if key in new}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(in_shape_of, old, new))
    return new


def completed(kept, name):
    """Waits for a task that must complete, and returns it. The wait allows for all other work."""

    def at_its_end():
        task = kept.stack.get({"id": name})
        return task["settled"] and not task["stage"] and task

    task = eventually(at_its_end, seconds=400)
    assert (name, task["state"], task["error"]) == (name, "completed", None)
    return task


def delivered(kept, name, file="answer.py"):
    return kept.origin.read(completed(kept, name)["branch"], file)


def merged(kept, name):
    return eventually(
        lambda: (task := kept.stack.get({"id": name}))["merged_commit"] and task, seconds=400
    )


def what_was_at_rest_is_unchanged(kept):
    stack = kept.stack
    for path, answer in kept.answers.items():
        now = stack.http.get(f"{stack.url}/control/v1/{path}").raise_for_status().json()
        assert in_shape_of(answer, now) == answer, path
    tests = stack.get({"id": "tested"})["receipt"]["tests"]
    assert (len(tests["fixed"]), len(tests["flaky"])) == (1, 1)
    assert "Said\n" in stack.log({"id": "tested"})
    assert "+ANSWER = 42" in stack.diff({"id": "tested"})

    key = stack.folder / "key.pem"
    key.write_text(stack.http.get(f"{stack.url}/control/v1/signing-key").text)
    assert key.read_text() == kept.signing_key
    attestation = json.dumps(kept.names["attestation"]).encode()
    stack.cli("attest", "--verify", "-", "--key", key, stdin=attestation)


def tasks_go_on_from_each_stage(kept):
    stack = kept.stack
    assert {name: completed(kept, name)["attempt"] for name in ATTEMPTS} == ATTEMPTS
    assert {delivered(kept, name) for name in ATTEMPTS} == {"ANSWER = 42"}
    # The model is given the result of the tool that it had called, and is not asked afresh.
    calls = [call for call in kept.provider.requests if "Use a slow tool" in call.text]
    assert {len(results(call)) for call in calls} == {1}

    stopped = stack.cleaned_up({"id": "stopping"})
    assert (stopped["state"], "+ANSWER = 42" in stack.diff(stopped)) == ("stopped", True)
    stack.until({"id": "retried"}, state="completed", attempt=2)
    assert stack.get({"id": "failed"})["state"] == "failed"
    stack.steer({"id": "failed"}, "retry")
    assert delivered(kept, "failed") == "ANSWER = 42"
    (check,) = eventually(lambda: stack.get({"id": "rechecking"})["recheck"])
    assert check["exit_code"] == 0


def messages_attachments_and_snapshots_arrive(kept):
    assert delivered(kept, "replied", "message") == "Use 42"
    # The signal and the end of the turn arrive together, so it may start another attempt.
    assert "Use 42" in delivered(kept, "signalled", "message")
    assert "Name the source" in delivered(kept, "commented", "message")
    queued = completed(kept, "queued")
    assert kept.origin.git("cat-file", "-s", f"{queued['branch']}:shot") == str(len(PNG))
    assert delivered(kept, "queued", "installed") == "installed"
    assert "install: used the snapshot" in kept.stack.log(queued)


def questions_are_answered(kept):
    for name in ("coder-asking", "script-asking"):
        assert eventually(lambda: kept.stack.get({"id": name})["question"]) == "Which number?"  # noqa: B023
        kept.stack.steer({"id": name}, "reply", "42")
        assert (delivered(kept, name), completed(kept, name)["attempt"]) == ("ANSWER = 42", 1)


def keys_and_budgets_hold(kept):
    stack = kept.stack

    def whoami(name):
        headers = {"X-API-Key": kept.names[name]}
        return stack.http.get(f"{stack.url}/control/v1/whoami", headers=headers)

    assert (whoami("ann").json()["repos"], whoami("gone").status_code) == (["app"], 401)
    # From the day after the recording on, the task has gone on by itself.
    stack.http.delete(f"{stack.url}/control/v1/keys/ann").raise_for_status()
    control(stack, "keys", name="ann", role="developer", daily_usd=10)
    assert delivered(kept, "over-budget") == "ANSWER = 42"
    usage = stack.http.get(f"{stack.url}/control/v1/usage?by=owner&days=3650").json()
    assert usage["by"]["owner"]["ann"]["cost_usd"] == pytest.approx(2, abs=0.01)


def merges_land(kept):
    for name in ("testing", "behind", "repairing", "merging", "urgent"):
        merged(kept, name)
    origin = kept.origin
    assert {"later", "testing", "behind"} <= origin.files("batch")
    assert {"later", "merging"} <= origin.files("alone")
    assert origin.read("alone", "answer.py") == "ANSWER = 42"
    assert sorted(origin.read("repair", "shared.txt").split()) == ["landed", "repairing", "start"]
    assert kept.stack.get({"id": "ejected"})["merged_commit"] is None


def stacks_land(kept):
    control(kept.stack, "merges", tasks=["grandchild"])
    for name in ("parent", "child", "grandchild"):
        merged(kept, name)
    assert {"child", "grandchild"} <= kept.origin.files("main")


def plans_complete(kept):
    plans = Plans(kept.stack, "app")
    was = {state: {"id": id} for state, id in kept.names["plans"].items()}
    for state in ("drafting", "proposed"):
        assert plans.wait(was[state])["state"] == "proposed"
        plans.steer(was[state], "approve")
    plans.steer(was["failed"], "retry", message="Again")
    for state, plan in was.items():
        plan = plans.wait(plan)
        assert (state, plan["state"]) == (state, "completed")
        assert set(step_states(plan)) <= kept.origin.files(plan["branch"])
    merged(kept, plans.steer(was["completed"], "merge")["task"])
    assert "only" in kept.origin.files("main")


def races_and_pipelines_complete(kept):
    stack = kept.stack
    race = read(stack, f"races/{kept.names['race']}", wait=110)
    assert (race["state"], delivered(kept, race["winner"])) == ("completed", "ANSWER = 42")
    runs = kept.names["runs"]
    control(stack, f"runs/{runs['failing']}/retry")
    states = {name: read(stack, f"runs/{id}", wait=110)["state"] for name, id in runs.items()}
    assert states == dict.fromkeys(runs, "completed")
    eventually(lambda: any("about the message" in call.text for call in kept.provider.requests))


def members_report(kept):
    member = Member(kept.stack, token="the-members-token")
    member.id = kept.names["member"]
    member.complete({"id": "member-working"})
    assert delivered(kept, "member-working") == "ANSWER = 42"


def issues_get_their_pull_requests(kept):
    task = kept.stack.until({"id": "owner/recorded#1"}, state="in_review", stage=None)
    (pull,) = kept.project.pulls()
    assert (pull["branch"], pull["head"]) == (task["branch"], task["receipt"]["commit"])
    assert len(eventually(lambda: kept.project.comments(1))) == 1


def schedules_run_unless_paused(kept):
    for name in ("checking", "due"):
        last = eventually(lambda: schedules_of(kept.stack)[name]["last"])  # noqa: B023
        assert delivered(kept, last["task"]) == "ANSWER = 42"
    paused = schedules_of(kept.stack)["paused"]
    assert (paused["paused"], paused["last"]) == (True, None)
    assert control(kept.stack, "reload")["changed"] == []


def no_task_is_lost_or_left_at_work(kept):
    for name in kept.stood_at:
        kept.stack.until({"id": name}, settled=True, stage=None)


def each_open_run_went_on_from_its_history(kept):
    """No run was replaced by a new one, and each history replays with both versions' events."""

    async def check(client):
        runs = [client.get_workflow_handle(id, run_id=run) for run, id in kept.open_runs.items()]

        async def histories():
            for run in runs:
                yield await run.fetch_history()

        statuses = {run.id: (await run.describe()).status for run in runs}
        return statuses, await replay_failures(histories())

    statuses, failures = Temporal(kept.stack).call(check)
    good = ("RUNNING", "COMPLETED", "CONTINUED_AS_NEW")
    good = {WorkflowExecutionStatus[name] for name in good}
    assert {id: status for id, status in statuses.items() if status not in good} == {}
    assert failures == {}
