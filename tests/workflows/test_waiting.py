"""Races and runs wait on signals and timers, and a run waits where a task would."""

import asyncio
import secrets
from functools import partial

import pytest
from temporalio import activity
from temporalio.client import Client
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory
from temporalio.worker import Worker

from adapters.engine.client import Engine
from adapters.store.store import open_store
from domain.workflow_ids import task_queue
from domain.workflow_names import ADMIT
from domain.workflow_types import TaskRef, TaskReport
from tests.support.fixed_day import on_a_fixed_day
from tests.support.pipelines import PIPELINES, start_work, workflow_of
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX
from tests.support.temporal import Temporal, control, read, start_race
from tests.support.waiting import eventually
from upkeep.reconcile import restart_lost_workflows
from workflows.task import TaskWorkflow


def step_until(stack, run, name, **expected):
    def step():
        found = read(stack, run)["steps"][name]
        return found.items() >= expected.items() and found

    return eventually(step)


def is_idle(temporal, workflow_id):
    """Tells whether the workflow has no activity, child or workflow task."""
    run = temporal.describe(workflow_id).raw_description
    is_busy = run.pending_activities or run.pending_children
    return not is_busy and not run.HasField("pending_workflow_task")


async def lost_workflows(stack, client):
    """Returns the workflows that a full scan of the reconciler would signal."""
    async with open_store(stack.data / "shiftboss.db") as store:
        woken = set()

        async def note(workflow_ids):
            woken.update(workflow_ids)

        store.tasks.wake_workflows = note
        await restart_lost_workflows(store, Engine(client, task_queue(store.id), None), True)
        return woken


def test_a_waiting_race_run_and_task_have_no_activity_no_timer_and_get_no_signal(
    stack, temporal, repo, gate
):
    run = start_work(stack, repo, gate)
    race = start_race(stack, f"{gate}; {FIX}", repo, checks=[CHECK])
    task = stack.create("true", repo, depends_on=[race["tasks"][0]])
    gate.wait(3)
    idle = (workflow_of(run), f"race/{race['id']}", f"task/{task['id']}")
    for workflow_id in idle:
        eventually(lambda name=workflow_id: temporal.search(f'WorkflowId = "{name}"'))
        eventually(lambda name=workflow_id: temporal.describe(name) and is_idle(temporal, name))
        assert "timer_started" not in str(temporal.events(workflow_id))
    assert temporal.call(partial(lost_workflows, stack)) & set(idle) == set()
    gate.open()
    for path in (run, f"races/{race['id']}"):
        assert read(stack, path, wait=100)["state"] == "completed"
    assert stack.finish(task)["state"] == "completed"


def test_a_run_follows_its_steps_task_when_that_is_retried(stack, repo):
    run = start_work(stack, repo, "test $SHIFTBOSS_ATTEMPT = 2")
    steps = read(stack, run, wait=100)["steps"]
    assert [step["status"] for step in steps.values()] == ["failed", "skipped"]
    stack.steer({"id": steps["first"]["task_id"]}, "retry")
    followed = read(stack, run, wait=100)
    assert (followed["state"], followed["error"]) == ("completed", None)


def test_a_step_waits_out_the_providers_spend_cap_on_a_timer(stack, temporal, provider):
    def capped(call):
        call.answer(429, {"error": {"code": "project_spend_limit_exceeded"}}, Retry_After=2)

    provider.script = in_turn(capped)
    run = f"runs/{control(stack, 'runs', pipeline='talk')['id']}"
    assert (read(stack, run, wait=100)["state"], len(provider.requests)) == ("completed", 2)
    assert "spend cap" in str(temporal.events(workflow_of(run)))


def test_a_step_waits_for_room_under_the_limit_of_open_tasks(new_stack, provider, repo, gate):
    stack = new_stack(f"limits.open_tasks = 1\n{PIPELINES}{config_for(provider)}").up()
    stack.create(gate, repo)
    run = start_work(stack, repo, "true")
    step_until(stack, run, "first", status="pending", waiting_for="room under `limits.open_tasks`")
    assert "first: waiting for room" in Temporal(stack).details(workflow_of(run))
    gate.open()
    assert read(stack, run, wait=100)["state"] == "completed"


@pytest.mark.slow
def test_a_step_waits_at_the_daily_cap_until_the_cap_is_raised(new_stack, provider):
    def config(cap):
        prices = "input_usd_per_mtok = 0\noutput_usd_per_mtok = 10_000"
        return f"budget.daily_usd = {cap}\n{PIPELINES}{config_for(provider, more=prices)}"

    stack = on_a_fixed_day(new_stack(config(0.2))).up()
    assert read(stack, f"runs/{control(stack, 'runs', pipeline='talk')['id']}", 100)["ended_at"]
    run = f"runs/{control(stack, 'runs', pipeline='talk')['id']}"
    step = step_until(stack, run, "first", waiting_for="the daily budget")
    assert (step["status"], step["hold"]["until"]) == ("running", "2100-03-15T00:00:00Z")
    shown = stack.cli("pipeline", "show", run.removeprefix("runs/")).stdout
    assert "waiting for the daily budget" in shown
    eventually(lambda: is_idle(Temporal(stack), workflow_of(run)))

    stack.kill()
    stack.configure(config(5))
    assert read(stack.up(), run, wait=100)["state"] == "completed"


@pytest.mark.slow
async def test_a_task_reads_its_row_again_when_nobody_takes_its_stage(engine):
    """Its first report sends the stage to a worker that is gone, and no signal follows."""
    gone = TaskReport(stage="run", queue="gone", workers_are_current=True, version=1)
    reports = [gone, TaskReport(state="completed", version=2)]

    @activity.defn(name=ADMIT)
    async def admit(_):
        return reports.pop(0)

    name = secrets.token_hex(8)
    client = await Client.connect(
        f"127.0.0.1:{engine.port}", data_converter=pydantic_data_converter
    )
    async with Worker(client, task_queue=name, workflows=[TaskWorkflow], activities=[admit]):
        run = client.execute_workflow(
            TaskWorkflow.run, TaskRef(task_id=name), id=name, task_queue=name
        )
        assert (await asyncio.wait_for(run, 90)).state == "completed"


@pytest.mark.slow
async def test_workflows_whose_rows_cannot_be_read_hold_up_no_other(engine):
    tried = set()

    @activity.defn(name=ADMIT)
    async def admit(ref: TaskRef):
        tried.add(ref.task_id)
        if ref.task_id != "sound":
            raise ApplicationError("Unreadable", category=ApplicationErrorCategory.BENIGN)
        return TaskReport(state="completed", version=1)

    queue = secrets.token_hex(8)
    client = await Client.connect(
        f"127.0.0.1:{engine.port}", data_converter=pydantic_data_converter
    )

    def start(name):
        ref = TaskRef(task_id=name)
        return client.start_workflow(TaskWorkflow.run, ref, id=f"{queue}/{name}", task_queue=queue)

    options = {"workflows": [TaskWorkflow], "activities": [admit]}
    async with Worker(client, task_queue=queue, max_concurrent_workflow_tasks=3, **options):
        stuck = [await start(f"stuck-{number}") for number in range(4)]
        await asyncio.to_thread(eventually, lambda: len(tried) == len(stuck))
        sound = await start("sound")
        assert (await asyncio.wait_for(sound.result(), 90)).state == "completed"
        for handle in stuck:
            await handle.terminate()
