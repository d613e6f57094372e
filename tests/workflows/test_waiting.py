"""Races and runs wait on signals and timers, and a run waits where a task would."""

import pytest

from tests.support.fixed_day import on_a_fixed_day
from tests.support.pipelines import PIPELINES, start_work, workflow_of
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX
from tests.support.temporal import Temporal, control, read, start_race
from tests.support.waiting import eventually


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


def test_a_waiting_race_run_and_task_have_no_activity_and_no_timer(stack, temporal, repo, gate):
    run = start_work(stack, repo, gate)
    race = start_race(stack, f"{gate}; {FIX}", repo, checks=[CHECK])
    task = stack.create("true", repo, depends_on=[race["tasks"][0]])
    gate.wait(3)
    for workflow_id in (workflow_of(run), f"race/{race['id']}", f"task/{task['id']}"):
        eventually(lambda name=workflow_id: temporal.describe(name) and is_idle(temporal, name))
        assert "timer_started" not in str(temporal.events(workflow_id))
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
def test_a_step_waits_at_the_daily_cap_with_no_writes_until_the_cap_is_raised(new_stack, provider):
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
