"""Each kind of workflow continues as new once its history is long, and loses nothing by it."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import Engine
from tests.support.pipelines import PIPELINES, start_work, workflow_of
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX
from tests.support.stack import Stack
from tests.support.temporal import read, start_race
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stack(tmp_path_factory, shared_provider, github):
    """Its engine calls a history of 20 events long."""
    folder = tmp_path_factory.mktemp("short")
    config = PIPELINES + github.config(poll_seconds=0) + config_for(shared_provider)
    engine = Engine(folder / "engine", "limit.historyCount.suggestContinueAsNew=20")
    with (
        contextlib.closing(engine.start()),
        contextlib.closing(Stack(folder / "stack", config, engine=engine)) as stack,
    ):
        yield stack.up()
        assert "Traceback" not in stack.output


def has_continued(temporal, workflow_id):
    return temporal.search(f'WorkflowId = "{workflow_id}" AND ExecutionStatus = "ContinuedAsNew"')


def wake_until_it_continues(temporal, workflow_id):
    eventually(lambda: temporal.describe(workflow_id))
    eventually(lambda: temporal.signal(workflow_id, "wake") or has_continued(temporal, workflow_id))


def test_a_task_keeps_its_attempts_and_is_found_once(stack, temporal, repo):
    task = stack.cleaned_up(stack.create("test $SHIFTBOSS_ATTEMPT = 2", repo))
    workflow = f"task/{task['id']}"
    eventually(lambda: has_continued(temporal, workflow))
    eventually(lambda: temporal.search(f'ShiftbossRepo = "{repo}"') == [workflow])
    assert "exited with status 1" in temporal.details(workflow)
    temporal.signal(workflow, "retry")
    assert stack.until(task, state="completed")["attempt"] == 2


def test_an_invocation_repeats_no_call(stack, temporal, provider, repo):
    provider.script = in_turn(*(f"echo {number} >> calls" for number in range(4)))
    task = stack.run("Count", repo, agent="coder")
    assert (repo.read(task["branch"], "calls").split(), len(provider.requests)) == ([*"0123"], 5)
    eventually(lambda: has_continued(temporal, f"invocation/{task['id']}/1.1"))


def test_a_run_and_a_race_still_hear_of_their_tasks(stack, temporal, repo, gate):
    run = start_work(stack, repo, gate)
    race = f"races/{start_race(stack, f'{gate}; {FIX}', repo, checks=[CHECK])['id']}"
    gate.wait(3)
    for path in (run, race):
        wake_until_it_continues(temporal, workflow_of(path))
    gate.open()
    assert [read(stack, path, wait=100)["state"] for path in (run, race)] == ["completed"] * 2


@pytest.mark.parametrize(("verb", "kind"), [("merge", "merge"), ("verify", "errand")])
def test_an_operation_is_done_once(stack, temporal, repo, gate, tmp_path, verb, kind):
    task = stack.run(FIX, repo, checks=[f"test ! -e {tmp_path}/held || {{ {gate}; }}"])
    (tmp_path / "held").touch()
    repo.commit({"later": ""})
    workflow = f"{kind}/{task['id']}"
    with ThreadPoolExecutor() as threads:
        asked = threads.submit(stack.steer, task, verb)
        gate.wait()
        for _ in range(20):
            temporal.signal(workflow, "wake")
        gate.open()
        asked.result()
    eventually(lambda: has_continued(temporal, workflow))
    assert (temporal.result(workflow), gate.arrivals) == (None, 1)


@pytest.mark.parametrize("forge", ["github"], indirect=True)
def test_a_forge_workflow_continues_and_comes_back_after_terminate(stack, temporal, forge, project):
    asked, release = threading.Event(), threading.Event()

    def hold_reviews(method, path, forward):
        if path.endswith("/reviews"):
            asked.set()
            release.wait(100)
        return forward()

    forge.intercept = hold_reviews
    task = stack.run(FIX, project.clone_url)
    workflow = f"forge/{task['id']}"
    assert asked.wait(90)
    run_id = temporal.describe(workflow).run_id
    temporal.terminate(workflow)
    eventually(lambda: temporal.describe(workflow).run_id != run_id)
    for _ in range(20):
        temporal.signal(workflow, "wake")
    release.set()
    eventually(lambda: has_continued(temporal, workflow))
    assert (temporal.result(workflow), stack.get(task)["state"]) == (None, "in_review")
