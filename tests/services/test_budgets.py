"""Budgets and rate limits."""

import concurrent.futures
import threading

import pytest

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
