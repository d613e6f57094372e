"""Budgets and rate limits."""

import concurrent.futures
import threading
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from tests.support.fixed_day import on_a_fixed_day
from tests.support.provider import config_for, in_turn
from tests.support.repos import FIX
from tests.support.waiting import eventually, processes_of

PRICED = "input_usd_per_mtok = 0\noutput_usd_per_mtok = 10_000"  # a cent for each token out
ASK = {"model": "small", "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 7}


def test_fifty_calls_at_once_cannot_pass_a_nearly_spent_budget(stack, provider, new_agent):
    agent = new_agent(stack, budget_usd=0.5)
    with concurrent.futures.ThreadPoolExecutor(50) as threads:
        answers = list(
            threads.map(lambda _: agent.http.post("chat/completions", json=ASK), range(50))
        )
    served = sum(answer.status_code == 200 for answer in answers)
    assert {answer.status_code for answer in answers} - {401} == {200, 402}
    task = stack.finish(agent.task)  # though the agent itself never exits
    assert (task["state"], task["attempt"], "task budget" in task["error"]) == ("failed", 1, True)
    assert served == len(provider.requests) == task["usage"]["calls"] == 6
    assert task["usage"]["cost_usd"] == pytest.approx(6 * 0.0774)

    stack.cli("retry", task["id"], "--budget", "2")
    agent.gate.open()
    assert (stack.finish(task)["state"], stack.get(task)["budget_usd"]) == ("completed", 2)


def test_a_call_is_cut_to_what_the_budget_can_pay_for(stack, provider, new_agent):
    agent = new_agent(stack, budget_tokens=1000)
    agent.http.post("chat/completions", json=ASK | {"model": "default", "max_tokens": None})
    agent.http.post("v1/messages", json=ASK | {"model": "anthropic", "max_tokens": 32_000})
    assert all(900 < call.body["max_tokens"] < 1000 for call in provider.requests)
    assert len(provider.requests) == 2


def test_a_stream_that_the_provider_drops_is_charged(stack, provider, new_agent):
    provider.script = lambda call: (
        call.begin_stream(),
        call.event({"choices": [{"delta": {"content": "x" * 15}}]}),
    )
    agent = new_agent(stack, budget_usd=1)
    assert "broke off" in agent.http.post("chat/completions", json=ASK | {"stream": True}).text
    assert stack.get(agent.task)["usage"]["cost_usd"] > 0.05


def test_under_a_dollar_budget_a_model_with_no_price_is_refused(stack, provider, repo):
    task = stack.run("Do it", repo, agent="coder", budget_usd=5)
    assert (task["state"], provider.requests) == ("failed", [])
    assert all(text in task["error"] for text in ("vendor/big", "input_usd_per_mtok", "in tokens"))
    assert stack.run("Do it", repo, agent="coder", budget_tokens=10**5)["state"] == "completed"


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


def test_an_empty_account_is_no_rate_limit(stack, provider, repo):
    provider.script = lambda call: call.answer(
        429, {"error": {"message": "Pay up", "code": "insufficient_quota"}}
    )
    assert "Pay up" in stack.run("Do it", repo, agent="coder")["error"]


def test_an_answer_that_the_budget_cut_short_is_no_success(stack, provider, repo):
    provider.script = lambda call: call.say("I was about to", cut_off=True)
    task = stack.run("Do it", repo, agent="coder", budget_tokens=3000)
    assert ("task budget" in task["error"], len(provider.requests)) == (True, 1)


def test_an_image_is_not_reserved_for_as_text(stack, provider, new_agent):
    image = {
        "type": "image",
        "source": {"type": "base64", "data": "A" * 900_000, "media_type": "image/png"},
    }
    request = ASK | {"model": "anthropic", "messages": [{"role": "user", "content": [image]}]}
    assert (
        new_agent(stack, budget_tokens=5000).http.post("v1/messages", json=request).status_code
        == 200
    )


def test_a_short_rate_limit_does_not_excuse_a_stall(stack, provider, repo):
    provider.script = lambda call: call.answer(429, {}, Retry_After=1)
    call = (
        """python -c "import httpx; httpx.post('$OPENAI_BASE_URL/chat/completions', """
        """json={'messages': []}, """
    )
    call += """headers={'X-API-Key': '$OPENAI_API_KEY'})" """
    task = stack.run(
        f"(while sleep 0.5; do echo; done) & {call}; kill $!; sleep 999",
        repo,
        agent="impatient",
        max_retries=0,
    )
    assert ("stalled" in task["error"], len(provider.requests)) == (True, 1)


def test_parallel_calls_share_a_budget_that_has_room_for_only_one_whole_output_limit(
    stack, provider, new_agent
):
    together = threading.Barrier(6)
    provider.script = lambda call: (together.wait(60), call.say("Done"))
    agent, ask = new_agent(stack, budget_usd=2), ASK | {"model": "claude", "max_tokens": 128_000}
    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        answers = list(threads.map(lambda _: agent.http.post("v1/messages", json=ask), range(6)))
    limits = [call.body["max_tokens"] for call in provider.requests]
    assert [answer.status_code for answer in answers] == [200] * 6
    assert (min(limits) >= 4096, max(limits), sum(limits) * 10 / 1e6 <= 2) == (True, 128_000, True)
