"""Chat completions through the gateway, to a scripted provider."""

import json
import socket
import threading
from types import SimpleNamespace

import pytest

from tests.support.provider import USAGE, config_for
from tests.support.waiting import eventually

ASK = {
    "model": "whatever-the-agent-likes",
    "messages": [{"role": "user", "content": "Hi"}],
    "temperature": 0.5,
}


def _data(lines):
    return [line.removeprefix("data: ") for line in lines if line]


def test_a_call_is_passed_on_with_the_providers_key_and_counted(stack, provider, agent):
    for path in ("chat/completions", "v1/chat/completions", "contracts/agent/chat/completions"):
        assert (
            agent.http.post(path, json=ASK).json()["choices"][0]["message"]["content"]
            == "Hello there"
        )
    sent = provider.requests[0]
    assert (sent.path, sent.body) == ("/v1/chat/completions", ASK | {"model": "vendor/big"})
    assert sent.headers["Authorization"] == "Bearer provider-secret"
    usage = stack.get(agent.task)["usage"]
    assert (usage["input_tokens"], usage["output_tokens"]) == (33, 21)
    assert " 54 " in next(
        line for line in stack.cli("ls").stdout.splitlines() if agent.task["alias"] in line
    )


def test_a_configured_name_picks_its_model(provider, agent):
    agent.http.post("chat/completions", json=ASK | {"model": "small"})
    assert provider.requests[0].body["model"] == "vendor/small"


@pytest.mark.parametrize("wants_usage", [True, False])
def test_a_stream_is_counted_whether_or_not_the_agent_asks(stack, provider, agent, wants_usage):
    options = {"stream_options": {"include_usage": True}} if wants_usage else {}
    *chunks, last = _data(
        agent.http.post("chat/completions", json=ASK | {"stream": True} | options).text.split("\n")
    )
    assert ([json.loads(chunk).get("usage") for chunk in chunks], last) == (
        [None] * 4 + [USAGE] * wants_usage,
        "[DONE]",
    )
    assert stack.get(agent.task)["usage"]["input_tokens"] == 11


def test_chunks_come_as_they_are_made_and_a_dropped_stream_is_counted(stack, provider, agent):
    hang_up = threading.Event()

    def script(call):
        call.begin_stream()
        call.event({"choices": [{"delta": {"content": "x" * 300}}]})
        hang_up.wait(60)

    provider.script = script
    with agent.http.stream("POST", "chat/completions", json=ASK | {"stream": True}) as response:
        assert "xxxx" in next(response.iter_lines())
    assert eventually(lambda: stack.get(agent.task)["usage"]["output_tokens"]) == 100
    hang_up.set()


@pytest.mark.parametrize("broken", [False, True])
def test_a_stream_always_ends_with_done_or_an_error(provider, agent, broken):
    def script(call):
        call.begin_stream()
        call.chunk(b'data: {"choices": [{"delta": {"content": "a"}}]}\r\n\r\n')
        call.event({"choices": [{"delta": {}, "finish_reason": "stop"}]})
        if not broken:
            call.chunk(b"")

    provider.script = script
    first, _, last = _data(
        agent.http.post("chat/completions", json=ASK | {"stream": True}).text.split("\n")
    )
    assert "content" in first
    assert json.loads(last)["error"]["code"] == "provider_error" if broken else last == "[DONE]"


@pytest.mark.parametrize(
    ("script", "status", "code"),
    [
        (
            lambda call: call.answer(429, {"error": {"message": "Slow down"}}, Retry_After=7),
            429,
            "rate_limit_exceeded",
        ),
        (
            lambda call: call.answer(
                401, {"error": {"message": "Bad key provider-secret", "code": "key"}}
            ),
            401,
            "key",
        ),
        (lambda call: call.answer(503, b"<html>Down</html>"), 503, None),
        (lambda call: call.answer(200, b"<html>Log in</html>"), 502, "provider_error"),
        (
            lambda call: call.answer(200, {"error": {"code": 429, "message": "provider-secret"}}),
            429,
            "rate_limit_exceeded",
        ),
    ],
)
def test_a_providers_failure_is_an_error_in_the_agents_format(
    stack, provider, agent, script, status, code
):
    provider.script = script
    response = agent.http.post("chat/completions", json=ASK)
    assert (response.status_code, response.json()["error"]["code"]) == (status, code)
    assert "provider-secret" not in response.text
    assert response.headers.get("Retry-After") == ("7" if "Slow" in response.text else None)
    assert stack.get(agent.task)["usage"]["input_tokens"] == 0


def test_a_bad_request_never_reaches_the_provider(stack, provider, agent):
    for body in (b"{", b"[]", b"{}"):
        response = agent.http.post("chat/completions", content=body)
        assert (response.status_code, response.json()["error"]["type"]) == (
            400,
            "invalid_request_error",
        )
    assert stack.http.post(f"{stack.url}/chat/completions", json=ASK).status_code == 401
    assert provider.requests == []


def test_cost_comes_from_the_config_or_the_price_table_and_from_the_model_that_answered(
    stack, provider, new_agent
):
    costs = []
    for model in ("small", "known", "default"):
        agent = new_agent(stack)
        agent.http.post("chat/completions", json=ASK | {"model": model})
        costs.append(stack.get(agent.task)["usage"]["cost_usd"])
    assert costs == [
        pytest.approx(0.007 + 0.0004 + 0.07),
        pytest.approx((7 * 2.5 + 4 * 1.25 + 7 * 10) / 1e6),
        None,
    ]

    provider.script = lambda call: (call.body.update(model="gpt-4o-mini"), call.say("Cheaper"))
    agent = new_agent(stack)
    agent.http.post("chat/completions", json=ASK | {"model": "known"})
    assert stack.get(agent.task)["usage"]["cost_usd"] == pytest.approx(
        (7 * 0.15 + 4 * 0.075 + 7 * 0.6) / 1e6
    )
    report = stack.cli("usage").stdout
    assert all(
        text in report
        for text in ("DAY", "AGENT", "REPO", "gpt-4o-mini", agent.task["repo"], "unknown")
    )
    assert (
        json.loads(stack.cli("usage", "--by", "Model", "--json").stdout)["by"]["model"][
            "gpt-4o-mini"
        ]["calls"]
        == 1
    )


def test_a_call_that_the_provider_may_have_served_is_charged_by_estimate(stack, provider, agent):
    provider.script = lambda call: setattr(call, "close_connection", True)
    assert agent.http.post("chat/completions", json=ASK).status_code == 502
    parts = {"message": {"content": [{"type": "text", "text": "x" * 300}]}}
    provider.script = lambda call: call.answer(
        200, {"choices": [parts], "usage": {"total_tokens": 0}}
    )
    assert agent.http.post("chat/completions", json=ASK).status_code == 200
    usage = stack.get(agent.task)["usage"]
    assert (usage["calls"], usage["output_tokens"]) == (2, 100)


def test_a_streams_own_error_passes_through_without_the_key(provider, agent):
    provider.script = lambda call: (
        call.begin_stream(),
        call.event({"error": "Bad key provider-secret"}),
        call.chunk(b""),
    )
    assert (
        agent.http.post("chat/completions", json=ASK | {"stream": True}).text
        == 'data: {"error": "Bad key ***"}\n\n'
    )


def test_a_provider_that_is_down_is_a_502_and_costs_nothing(new_in_process, new_agent):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        stack = new_in_process(
            config_for(SimpleNamespace(url=f"http://127.0.0.1:{deaf.getsockname()[1]}"))
        ).up()
        agent = new_agent(stack)
        assert agent.http.post("v1/messages", json=ASK).json()["error"]["type"] == "api_error"
    assert stack.get(agent.task)["usage"]["calls"] == 0


def test_a_stream_whose_framing_breaks_ends_with_an_error(agent, provider):
    def break_the_frame(call):
        call.begin_stream()
        call.event({"choices": [{"delta": {"content": "Hello"}}]})
        begun.wait()
        call.wfile.write(b"HTTP/1.1 502 Bad Gateway\r\n\r\n")

    provider.script, begun = break_the_frame, threading.Event()
    with agent.http.stream(
        "POST", "v1/chat/completions", json={"messages": [], "stream": True}
    ) as response:
        begun.set()
        assert "broke off" in response.read().decode()
