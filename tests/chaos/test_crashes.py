"""Kill anything, at an awkward moment: one agent runs, and the task ends once."""

import asyncio
import json
import os
import shutil
import signal

import httpx
import psutil
import pytest
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflowservice.v1 import PollActivityTaskQueueRequest
from temporalio.client import Client

from tests.support.postgres import running_postgres
from tests.support.repos import CHECK, FIX
from tests.support.waiting import eventually, is_alive, processes_of, supervised

pytestmark = pytest.mark.slow


def _kill_once(stack, tmp_path):
    """Shell text that kills the server, the first time that it runs."""
    return f"if mkdir {tmp_path}/killed 2>/dev/null; then kill -9 {stack.process.pid}; fi"


def test_a_worker_killed_as_the_agent_starts_never_starts_a_second(new_stack, repo, gate, tmp_path):
    stack = new_stack().up()
    task = stack.create(
        f"{_kill_once(stack, tmp_path)}; {gate}; {FIX}; git commit -qam fix; git push", repo
    )
    stack.process.wait()
    stack.up()
    assert stack.get(task)["state"] == "running"
    gate.open()
    task = stack.finish(task)
    assert (task["state"], task["attempt"], gate.arrivals) == ("completed", 1, 1)


async def _stage_under_way(workflow):
    (pending,) = (await workflow.describe()).raw_description.pending_activities
    return pending


async def _retried_stages(workflow):
    await workflow.result()
    started = (
        event.activity_task_started_event_attributes
        for event in (await workflow.fetch_history()).events
    )
    return [(one.attempt, one.last_failure.message) for one in started if one.attempt > 1]


async def test_a_stage_that_no_live_worker_has_is_handed_back_once_before_its_heartbeat_is_missed(
    new_stack, gate
):
    stack = new_stack("").up()
    tasks = [stack.create(gate) for _ in range(2)]
    gate.wait(2)
    own, stolen = [await stack.workflow(task) for task in tasks]
    client = await Client.connect(stack.server["engine"])
    stack.kill()
    stage = await _stage_under_way(stolen)
    handle = client.get_async_activity_handle(
        workflow_id=stolen.id, run_id=None, activity_id=stage.activity_id
    )
    await handle.fail(RuntimeError("It is free to take."))
    queue = TaskQueue(name=stage.activity_options.task_queue.name)
    poll = PollActivityTaskQueueRequest(
        namespace=client.namespace, task_queue=queue, identity="nobody"
    )
    assert (
        await client.workflow_service.poll_activity_task_queue(poll)
    ).activity_id == stage.activity_id

    stack.up()
    while (await _stage_under_way(stolen)).last_worker_identity != "local":
        await asyncio.sleep(0.2)
    gate.open()
    assert await _retried_stages(own) == [(2, "`local` is no longer at work on it.")]
    assert await _retried_stages(stolen) == [(3, "`nobody` is no longer at work on it.")]
    assert ([stack.get(task)["state"] for task in tasks], gate.arrivals) == (["completed"] * 2, 2)


def test_an_agent_that_finishes_while_the_server_is_down_completes_once(
    new_stack, repo, gate, tmp_path
):
    stack = new_stack().up()
    repo.hook("post-receive", f"echo >> {tmp_path}/pushes")
    task = stack.create(f"echo before; {gate}; seq 5000; {FIX}", repo, checks=[CHECK])
    gate.wait()
    stack.kill()
    gate.open()
    eventually(lambda: not processes_of(task))
    task = stack.up().finish(task)
    assert (task["state"], task["attempt"], task["receipt"]["verdict"]) == (
        "completed",
        1,
        "verified",
    )
    assert stack.log(task).split() == ["before", *map(str, range(1, 5001))]
    assert (tmp_path / "pushes").read_text() == "\n"


@pytest.mark.parametrize("stage", ["setup", "check", "deliver"])
def test_a_kill_in_any_stage_repeats_no_command(new_stack, repo, tmp_path, stage):
    stack = new_stack().up()
    steps = {
        name: f"echo {name} >> {tmp_path}/ran" for name in ("setup", "agent", "check", "deliver")
    }
    steps[stage] += f"; {_kill_once(stack, tmp_path)}"
    repo.hook("post-receive", steps["deliver"])
    task = stack.create(
        f"{steps['agent']}; {FIX}", repo, setup=steps["setup"], checks=[steps["check"]]
    )
    stack.process.wait()
    task = stack.up().finish(task)
    assert (task["state"], task["attempt"]) == ("completed", 1)
    assert (tmp_path / "ran").read_text().split() == ["setup", "agent", "setup", "check", "deliver"]
    assert repo.tip(task["branch"]) == task["receipt"]["commit"]


def test_a_merge_goes_on_after_a_kill(new_stack, repo, tmp_path):
    stack = new_stack().up()
    task = stack.run(FIX, repo, checks=[f"test ! -e later || {{ {_kill_once(stack, tmp_path)}; }}"])
    repo.commit({"later": ""})
    with pytest.raises(httpx.TransportError):
        stack.steer(task, "merge")
    stack.process.wait()
    stack.up()
    assert eventually(lambda: stack.get(task)["merged_commit"]) == repo.tip()


def test_what_was_acknowledged_survives_and_so_does_losing_the_engines_files(new_stack, repo, gate):
    stack = new_stack("[orchestrator]\nmax_running = 1", own_engine=True).up()
    running = stack.create(f"{gate}; {FIX}", repo)
    gate.wait()
    queued, stopped = stack.create(FIX, repo), stack.create(FIX, repo)
    stack.steer(stopped, "stop")
    engine = psutil.Process(stack.process.pid).children()
    stack.kill()
    eventually(lambda: not any(map(is_alive, engine)))
    shutil.rmtree(stack.data / "engine")
    stack.up()
    gate.open()
    assert [stack.finish(task)["state"] for task in (running, queued, stopped)] == [
        "completed",
        "completed",
        "stopped",
    ]
    assert gate.arrivals == 1


def test_a_dead_engine_is_restarted_and_tasks_are_taken_meanwhile(new_stack, repo, gate):
    stack = new_stack().up()
    running = stack.create(f"{gate}; {FIX}", repo)
    gate.wait()
    (engine,) = (
        child
        for child in psutil.Process(stack.process.pid).children()
        if "start-dev" in child.cmdline()
    )
    engine.kill()
    meanwhile = stack.create(FIX, repo)
    gate.open()
    assert [stack.finish(task)["state"] for task in (running, meanwhile)] == [
        "completed",
        "completed",
    ]
    assert (gate.arrivals, stack.http.get(f"{stack.url}/ready").status_code) == (1, 200)


def test_an_engine_file_that_replaced_a_deleted_one_outlives_the_next_crash(new_stack):
    stack = new_stack().up()
    folder = stack.data / "engine"

    def restart_engine():
        pid = json.loads((folder / "process.json").read_text())["pid"]
        psutil.Process(pid).kill()
        eventually(lambda: json.loads((folder / "process.json").read_text())["pid"] != pid)
        eventually(lambda: list(folder.glob("ready-*")))

    (database,) = folder.glob("temporal-*.db")
    database.unlink()
    restart_engine()
    with database.open("rb") as replacement:
        restart_engine()
        assert os.path.samestat(os.fstat(replacement.fileno()), database.stat())


def test_an_engine_file_that_never_became_ready_is_discarded(new_stack):
    stack = new_stack()
    (stack.data / "engine").mkdir(parents=True)
    (stack.data / "engine" / "temporal-1.7.0.db").write_bytes(b"SQLite format 3\0half a schema")
    assert stack.up().run("true")["state"] == "completed"


def test_a_script_that_failed_in_an_outage_resumes_for_free_only_if_it_used_its_token(
    new_stack, repo, gate, tmp_path
):
    stack = new_stack().up()
    (tmp_path / "call").write_text(
        'curl -fs -H "X-API-Key: $MINION_API_TOKEN" "${MINION_API_BASE_URL}agent/task"'
    )
    resumed = [
        stack.create(f"set -e; {script}; {FIX}", repo, max_retries=0)
        for script in (
            f"{gate}; git ls-remote origin",
            f"{gate}; git fetch 2>/dev/null",
            f"sh {tmp_path}/call; {gate}; sh {tmp_path}/call",
        )
    ]
    unrelated = stack.create(f"{gate}; echo 'git push: Connection refused, 503'; exit 3", repo)
    gate.wait(4)
    stack.kill()
    gate.open()
    eventually(lambda: not any(map(processes_of, [*resumed, unrelated])))
    for done in map(stack.up().finish, resumed):
        assert (done["state"], done["attempt"], done["retries"]) == ("completed", 1, 0)
    assert (stack.finish(unrelated)["state"], gate.arrivals) == ("failed", 7)


def test_so_does_one_whose_push_was_refused_because_the_store_was_away(
    new_stack, repo, gate, tmp_path
):
    (script := tmp_path / "script").write_text(f"set -e; {gate}; {FIX}; git push origin HEAD")
    with running_postgres() as postgres:
        stack = new_stack(f'store.url = "{postgres.new_database()}"\n').up()
        task = stack.create(f"sh {script}", repo, max_retries=0)
        gate.wait()
        postgres.kill()
        gate.open()
        eventually(lambda: not processes_of(task))
        postgres.start()
        task = stack.finish(task)
    assert (task["state"], task["attempt"], task["retries"], gate.arrivals) == (
        "completed",
        1,
        0,
        2,
    )


def test_the_time_limit_holds_while_the_server_is_down(new_stack, repo, tmp_path):
    stack = new_stack().up()
    task = stack.create(f"{_kill_once(stack, tmp_path)}; sleep 999", repo, timeout_seconds=10)
    stack.process.wait()
    eventually(lambda: not processes_of(task))
    assert "timed out" in stack.up().finish(task)["error"]


def test_down_leaves_agents_running_and_says_so_unless_told(new_stack, repo, gate):
    stack = new_stack().up()
    task = stack.create(f"{FIX}; {gate}", repo)
    gate.wait()
    assert "1 agent is still running" in stack.cli("down").stderr
    assert (stack.process.wait(), stack.server) == (0, {})
    stack.up().process.send_signal(signal.SIGINT)
    assert stack.process.wait() == 0
    assert processes_of(task)
    stack.up().cli("down", "--stop-tasks")
    assert not processes_of(task)
    assert (stack.up().get(task)["state"], gate.arrivals) == ("stopped", 1)
    assert "Traceback" not in stack.output


@pytest.mark.parametrize(
    ("stage", "number"),
    [("setup", signal.SIGKILL), ("agent", signal.SIGKILL), ("check", signal.SIGTERM)],
)
def test_a_reboot_costs_the_task_nothing_and_passes_no_check(
    new_stack, repo, gate, tmp_path, stage, number
):
    stack = new_stack().up()
    steps = {name: f"echo {name} >> {tmp_path}/ran" for name in ("setup", "agent", "check")}
    steps[stage] = f"trap 'exit 0' TERM; {gate}; {steps[stage]}"
    task = stack.create(
        f"{steps['agent']}; {FIX}",
        repo,
        setup=steps["setup"],
        checks=[steps["check"]],
        max_retries=0,
    )
    gate.wait()
    stack.kill()
    first = supervised(task)
    first.parent().send_signal(number)
    if number == signal.SIGKILL:
        first.kill()
    eventually(lambda: not processes_of(task))
    gate.open()
    assert (stack.up().finish(task)["state"], stack.get(task)["attempt"]) == ("completed", 1)
    assert (tmp_path / "ran").read_text().split() == [
        "setup",
        "agent",
        *["setup"] * (1 + (stage == "check")),
        "check",
    ]
