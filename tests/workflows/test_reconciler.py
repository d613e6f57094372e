"""Terminate each kind of workflow at each stage: its row still comes to an end."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from adapters.concurrency import alongside
from adapters.engine.client import Engine
from adapters.engine.outbox_relay import relay
from adapters.store.store import open_store
from domain import config
from tests.support.pipelines import start_work, workflow_of
from tests.support.repos import CHECK, FIX
from tests.support.runtime import Runtime
from tests.support.tasks import a_task
from tests.support.temporal import Temporal, control, read, start_race
from tests.support.waiting import eventually, processes_of


def replaced(temporal, workflow_id):
    """Terminates the workflow, and waits until another run has taken its place."""
    run_id = eventually(lambda: temporal.describe(workflow_id)).run_id
    temporal.terminate(workflow_id)
    eventually(lambda: temporal.describe(workflow_id).run_id != run_id)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["waiting", "prepare", "run", "verify", "deliver"])
def test_a_task_is_aborted_and_cleaned_up(stack, temporal, repo, gate, stage):
    if stage == "deliver":
        repo.hook("pre-receive", str(gate))
    fields = {"prepare": {"setup": str(gate)}, "verify": {"checks": [str(gate)]}}.get(stage, {})
    if stage == "waiting":
        fields = {"depends_on": [stack.create(gate, repo)["id"]]}
    task = stack.create(f"{FIX}; {gate if stage == 'run' else ''}", repo, **fields)
    gate.wait()
    eventually(lambda: temporal.describe(f"task/{task['id']}"))
    eventually(lambda: "attempt" in temporal.details(f"task/{task['id']}"))
    replaced(temporal, f"task/{task['id']}")
    task = stack.cleaned_up(task)
    assert (task["state"], processes_of(task)) == ("aborted", [])


@pytest.mark.parametrize(
    ("verb", "kind"),
    [("merge", "merge"), ("verify", "errand"), ("delete-branch", "errand"), ("deliver", "task")],
)
def test_an_operation_on_a_finished_task_goes_on(stack, temporal, repo, gate, tmp_path, verb, kind):
    held = f"test ! -e {tmp_path}/held || {{ {gate}; }}"
    task = stack.cleaned_up(stack.create(FIX, repo, checks=[held]))
    (tmp_path / "held").touch()
    repo.commit({"later": ""})
    if verb == "deliver":
        repo.git("branch", "-D", task["branch"])
    if verb in ("deliver", "delete-branch"):
        repo.hook("pre-receive", held)
    with ThreadPoolExecutor() as threads:
        asked = threads.submit(stack.steer, task, verb)
        gate.wait()
        replaced(temporal, f"{kind}/{task['id']}")
        gate.open()
        asked.result()
    task = stack.cleaned_up(task)
    outcomes = {
        "merge": task["merged_commit"] == repo.tip(),
        "verify": len(task["recheck"]) == 1,
        "delete-branch": task["branch"] not in repo.branches(),
        "deliver": task["branch"] in repo.branches(),
    }
    assert (task["state"], task["merging"], outcomes[verb]) == ("completed", None, True)


@pytest.mark.slow
@pytest.mark.parametrize("state", ["running", "judging", "delivering"])
def test_a_race_goes_on(stack, temporal, repo, gate, state):
    script, checks = f"{FIX}; {gate if state == 'running' else ''}", [CHECK]
    if state == "judging":  # only the trial of a rival's tests has both entries' files
        script += "touch test_$SHIFTBOSS_TASK_ID.py"
        checks.append(f"[ $(ls test_*.py | wc -l) -lt 3 ] || {{ {gate}; }}")
    if state == "delivering":
        repo.hook("pre-receive", str(gate))
    race = f"races/{start_race(stack, script, repo, checks=checks)['id']}"
    gate.wait()
    assert read(stack, race)["state"] == state
    replaced(temporal, workflow_of(race))
    gate.open()
    assert read(stack, race, wait=100)["state"] == "completed"


@pytest.mark.slow
def test_a_run_goes_on_while_its_step_is_a_task(stack, temporal, repo, gate):
    run = start_work(stack, repo, gate)
    gate.wait()
    replaced(temporal, workflow_of(run))
    gate.open()
    assert (read(stack, run, wait=100)["state"], gate.arrivals) == ("completed", 1)


@pytest.mark.slow
@pytest.mark.parametrize("which", ["the run", "its step", "an invocation"])
def test_a_built_in_agents_work_goes_on(stack, temporal, provider, which):
    release = threading.Event()
    provider.script = lambda call: (release.wait(100), call.say("Done"))
    running = 'WorkflowType = "Invocation" AND ExecutionStatus = "Running"'
    earlier = set(temporal.search(running))
    with ThreadPoolExecutor() as threads:
        if which == "an invocation":
            answered = threads.submit(lambda: Runtime(stack).ask("bot")["output"] == "Done")
        else:
            run = f"runs/{control(stack, 'runs', pipeline='talk')['id']}"
            answered = threads.submit(lambda: read(stack, run, wait=100)["state"] == "completed")
        eventually(lambda: provider.requests)
        (invocation,) = eventually(lambda: set(temporal.search(running)) - earlier)
        replaced(temporal, workflow_of(run) if which == "the run" else invocation)
        release.set()
        assert answered.result()


async def test_an_entry_that_the_engine_refuses_holds_up_no_other(engine, tmp_path, caplog):
    client = await Engine.connect(config.Engine(address=f"127.0.0.1:{engine.port}"), "nobody")
    async with open_store(tmp_path / "store.db") as store:
        too_long = [f"invocation/{number}{'x' * 2000}" for number in range(60)]
        await store.tasks.wake_workflows(too_long)
        task = await store.tasks.create(a_task(), "Do it", most_open=1)
        async with alongside(relay(store, client)), asyncio.timeout(90):
            while f"task/{task.id}" not in await client.open_workflows():
                await asyncio.sleep(0.1)
    assert "is postponed" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("forge", ["github"], indirect=True)
def test_create_pr_goes_on_and_opens_one_pull_request(new_stack, forge, project):
    stack = new_stack(forge.config(0, project=project) + 'deliver = "branch"\n').up()
    task = stack.cleaned_up(stack.create(FIX, "app"))
    asked, release = threading.Event(), threading.Event()

    def hold_the_answer(method, path, forward):
        answer = forward()
        if (method, path.rpartition("/")[2]) == ("POST", "pulls"):
            asked.set()
            release.wait(100)
        return answer

    forge.intercept = hold_the_answer
    with ThreadPoolExecutor() as threads:
        opened = threads.submit(stack.steer, task, "create-pr")
        assert asked.wait(90)
        replaced(Temporal(stack), f"task/{task['id']}")
        release.set()
        assert [opened.result()["pr_url"]] == [pull["url"] for pull in project.pulls()]
    assert stack.get(task)["state"] == "in_review"
