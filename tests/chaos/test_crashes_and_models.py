"""Kill the server around model calls: nothing is paid twice, and no wait is forgotten."""

import concurrent.futures
import threading
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from temporalio.client import Client

from tests.support.fixed_day import on_a_fixed_day
from tests.support.provider import config_for, in_turn, results
from tests.support.repos import FIX
from tests.support.waiting import eventually, processes_of

pytestmark = pytest.mark.slow

PRICED = "input_usd_per_mtok = 0\noutput_usd_per_mtok = 10_000"  # a cent for each token out
ASK = {"model": "small", "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 7}


def test_a_crash_strands_no_reservation(new_stack, new_agent, provider):
    stack, hang_up = new_stack(config_for(provider, more=PRICED)).up(), threading.Event()
    provider.script = in_turn(lambda call: hang_up.wait(60))
    agent = new_agent(stack, budget_usd=0.1)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        lost = threads.submit(agent.http.post, "chat/completions", json=ASK)
        eventually(lambda: provider.requests)
        stack.kill()
        assert isinstance(lost.exception(), httpx.TransportError)
    hang_up.set()
    stack.up()
    assert agent.http.post("chat/completions", json=ASK).status_code == 200
    assert stack.get(agent.task)["usage"]["calls"] == 2


@pytest.mark.parametrize(
    ("scope", "reset"), [("daily", "2100-03-15T00:00Z"), ("monthly", "2100-04-01T00:00Z")]
)
def test_at_a_shared_cap_tasks_wait_until_it_is_raised(new_stack, provider, repo, scope, reset):
    config = config_for(provider, more=f"{PRICED}\n[budget]\n{scope}_usd = 0.2")
    stack = on_a_fixed_day(new_stack(config)).up()
    provider.script = in_turn(FIX)
    tasks = [
        stack.until(stack.create("Do it", repo, agent="coder"), state="waiting", stage=None)
        for _ in range(2)
    ]
    assert [(task["waiting_for"], task["retries"]) for task in tasks] == [
        (f"the {scope} budget", 0)
    ] * 2
    until = datetime.fromisoformat(tasks[0]["hold"]["until"])
    assert (until, len(provider.requests)) == (datetime.fromisoformat(reset), 1)
    assert f"The {scope} budget: $0.07 of $0.20" in stack.cli("usage").stdout
    assert stack.run(FIX, repo)["state"] == "completed"

    stack.kill()
    stack.configure(config_for(provider, more=f"{PRICED}\n[budget]\n{scope}_usd = 5"))
    stack.up()
    assert [stack.finish(task)["receipt"]["verdict"] for task in tasks] == [
        "unchecked",
        "no_change",
    ]


def test_a_rate_limit_is_waited_out_with_no_slot_and_no_retry_across_a_restart(
    new_stack, provider, repo, gate
):
    stack = new_stack(config_for(provider, more="[orchestrator]\nmax_running = 1")).up()

    def limited(seconds):
        return lambda call: call.answer(
            429, {"error": {"message": "Slow down"}}, Retry_After=seconds
        )

    provider.script = in_turn(limited(3600), FIX, limited(8))
    call = (
        "python -c \"import openai; openai.OpenAI().chat.completions.create(model='x', "
        'messages=[])"'
    )
    hour = stack.until(
        stack.create(f"touch begun; {call}; {gate}", repo), state="waiting", stage=None
    )
    assert (
        abs(
            datetime.fromisoformat(hour["hold"]["until"]) - datetime.now(UTC) - timedelta(hours=1)
        ).total_seconds()
        < 120
    )
    assert (hour["waiting_for"], processes_of(hour), "begun" in stack.diff(hour)) == (
        "a rate limit",
        [],
        True,
    )

    soon = stack.until(stack.create("Do it", repo, agent="coder", max_retries=0), state="waiting")
    stack.kill()
    soon = stack.up().finish(soon)
    assert (soon["state"], soon["retries"], soon["receipt"]["files"]) == (
        "completed",
        0,
        ["answer.py"],
    )
    assert stack.get(hour)["hold"] == hour["hold"]
    stack.steer(hour, "stop")
    assert stack.finish(hour)["hold"] is None


async def test_a_crash_repeats_no_call_and_the_history_holds_no_text(
    new_stack, provider, repo, gate, tmp_path
):
    stack = new_stack(config_for(provider)).up()
    provider.script = in_turn(f"echo >> {tmp_path}/ran", f"{gate}; echo secret-output; {FIX}")
    task = stack.create("Do it\nwith secret-words", repo, agent="coder")
    gate.wait()
    stack.kill()
    gate.open()
    task = stack.up().finish(task)
    assert (task["state"], len(provider.requests), gate.arrivals) == ("completed", 3, 1)
    assert ((tmp_path / "ran").read_text(), results(provider.requests[2])[1]) == (
        "\n",
        "secret-output",
    )
    client = await Client.connect(stack.server["engine"])
    history = await client.get_workflow_handle(f"invocation/{task['id']}/1.1").fetch_history()
    scheduled = [
        event.activity_task_scheduled_event_attributes.activity_type.name
        for event in history.events
    ]
    whole = ["call_model", "call_tool"] * 2 + ["call_model"]
    # After a slow restart, a new run has only the rest.
    assert list(filter(None, scheduled)) in (whole, whole[2:])
    assert b"secret" not in b"".join(event.SerializeToString() for event in history.events)
