"""Fallbacks, headers and queries, spend caps, Ollama's context, and what `doctor` says of them."""

import contextlib
import json
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.support.clients import Chat, Messages
from tests.support.in_process import InProcess
from tests.support.provider import Provider, in_turn
from tests.support.repos import CHECK, FIX
from tests.support.vendors import Claude, DeepSeek

CONFIG = """
[providers.first]
api = "anthropic"
base_url = "{first}"
[providers.second]
api = "anthropic"
base_url = "{second}"
[providers.azure]
base_url = "{second}?tenant=a"
headers = {{ api-key = "azure-secret" }}
query = {{ api-version = 2025-04-01 }}
[providers.ollama]
base_url = "{second}"
[providers.openrouter]
base_url = "{first}"
api_key = "revoked-key"

[models.default]
provider = "first"
name = "claude-sonnet-5-5"
fallback = ["unpriced", "spare", "last"]
[models]
alone = {{ provider = "first", name = "claude-sonnet-5-5" }}
unpriced = {{ provider = "azure", name = "deployment" }}
spare = {{ provider = "second", name = "claude-opus-5-5", \
input_usd_per_mtok = 0, output_usd_per_mtok = 100 }}
last = {{ provider = "azure", name = "deepseek-chat", fallback = "spare" }}
local = {{ provider = "ollama", name = "qwen3-coder" }}

[agents]
alone = {{ harness = "builtin", model = "alone", tools = "run" }}
local = {{ harness = "builtin", model = "local", tools = "run" }}
"""
HELLO = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 50}
WEATHER = ("weather", {"city": "Oslo"})


@pytest.fixture(scope="module")
def second_provider():
    with contextlib.closing(Provider()) as provider:
        yield provider


@pytest.fixture
def second(second_provider):
    second_provider.reset()
    return second_provider


@pytest.fixture(scope="module")
def stack(tmp_path_factory, shared_provider, second_provider):
    config = CONFIG.format(first=shared_provider.url, second=second_provider.url)
    with contextlib.closing(
        InProcess(tmp_path_factory.mktemp("providers") / "stack", config)
    ) as stack:
        yield stack.up()


def limited(seconds):
    return lambda call: call.answer(429, {"error": {"message": "Slow down"}}, Retry_After=seconds)


def down(call):
    call.answer(529, {"error": {"message": "Overloaded"}})


def down_after_its_headers(call):
    call.begin_stream()
    call.event({"type": "message_start", "message": {}})
    call.event({"type": "error", "error": {"type": "overloaded_error", "message": "Overloaded"}})
    call.chunk(b"")


@pytest.mark.parametrize("trouble", [limited(3600), down, down_after_its_headers])
def test_a_fallback_answers_at_its_own_price_and_is_named_on_the_receipt(
    stack, provider, second, repo, trouble
):
    provider.script, second.script, second.vendor = trouble, in_turn(FIX), Claude()
    task = stack.run("Do it", repo, agent="coder", checks=[CHECK], budget_usd=5)
    assert (task["receipt"]["verdict"], task["attempt"], second.refusals) == ("verified", 1, [])
    assert task["receipt"]["warnings"] == [
        "Some model calls were answered by a fallback: spare (claude-opus-5-5, from second)."
    ]
    assert (task["usage"]["calls"], task["usage"]["cost_usd"]) == (
        2,
        pytest.approx(2 * 60 * 100 / 1e6),
    )


@pytest.mark.parametrize("client", [Messages, Chat])
def test_each_provider_gets_its_own_private_blocks_and_no_others(
    stack, provider, second, new_agent, client
):
    def look(call):
        call.say("Looking.", WEATHER)

    provider.vendor, second.vendor = Claude(), Claude()
    provider.script, second.script = in_turn(look, down, look, down, look), look
    talk = client(new_agent(stack, budget_usd=5), "default", True)
    with talk.client:
        assert [talk.ask()[1] for _ in range(5)] == [[WEATHER]] * 5
    assert provider.refusals + second.refusals == []  # either would refuse the other's signature
    assert (len(provider.requests[-1].returned), len(second.requests[-1].returned)) == (4, 2)


def test_fallbacks_are_tried_in_turn_and_get_placeholders_for_what_they_never_wrote(
    stack, provider, second, repo
):
    def only_deepseek(call):
        if call.body["model"] != "deepseek-chat":
            return down(call)
        DeepSeek().check(call)
        call.say("Done")

    provider.script, second.script = in_turn(FIX, down), only_deepseek
    task = stack.run("Do it", repo, agent="coder", checks=[CHECK])
    assert [call.body["model"] for call in second.requests] == [
        "deployment",
        "claude-opus-5-5",
        "deepseek-chat",
    ]
    assert "fallback: last (deepseek-chat" in task["receipt"]["warnings"][0]


def test_when_all_are_limited_the_task_waits_for_the_first_to_come_back(
    stack, provider, second, repo
):
    provider.script, second.script = limited(7200), limited(3600)
    task = stack.until(stack.create("Do it", repo, agent="coder"), waiting_for="a rate limit")
    assert datetime.fromisoformat(task["hold"]["until"]) < datetime.now(UTC) + timedelta(
        seconds=3601
    )


def test_neither_a_bad_request_nor_a_spent_budget_goes_to_a_fallback(
    stack, provider, second, new_agent
):
    provider.script = lambda call: call.answer(400, {"error": {"message": "Too odd"}})
    assert new_agent(stack).http.post("v1/messages", json=HELLO).status_code == 400
    assert new_agent(stack, budget_usd=1e-6).http.post("v1/messages", json=HELLO).status_code == 402
    assert second.requests == []


def test_headers_and_query_are_sent_and_a_header_stays_secret(stack, second, agent):
    second.script = lambda call: call.answer(
        401, {"error": {"message": f"Bad key {call.headers['api-key']}"}}
    )
    response = agent.http.post("chat/completions", json=HELLO | {"model": "unpriced"})
    sent = urlsplit(second.requests[0].path)
    assert (sent.path, parse_qs(sent.query)) == (
        "/v1/chat/completions",
        {"tenant": ["a"], "api-version": ["2025-04-01"]},
    )
    assert second.requests[0].headers["Authorization"] is None
    assert response.json()["error"]["message"] == "Bad key ***"


def test_at_a_spend_cap_a_task_waits_until_its_date_or_fails_if_there_is_none(
    stack, provider, repo
):
    message = (
        "You have reached your API usage limits. You will regain access on 2100-01-01 at 00:00 UTC."
    )
    capped = {
        "type": "rate_limit_error",
        "message": message,
        "details": {"error_code": "enforced_spend_limit_reached"},
    }
    provider.script = lambda call: call.answer(429, {"type": "error", "error": capped})
    task = stack.until(
        stack.create("Do it", repo, agent="alone"), waiting_for="the provider's spend cap"
    )
    assert datetime.fromisoformat(task["hold"]["until"]).replace(microsecond=0) < datetime(
        2100, 1, 1, 0, 2, tzinfo=UTC
    )
    assert (task["hold"]["until"][:10], len(provider.requests)) == ("2100-01-01", 1)

    capped["message"] = "You have reached your API usage limits."
    task = stack.run("Do it", repo, agent="alone")
    assert (task["state"], "spend cap" in task["error"], len(provider.requests)) == (
        "failed",
        True,
        2,
    )


def test_ollamas_real_context_is_found_and_kept_to_and_doctor_names_each_trouble(
    stack, provider, second, repo
):
    def ollama(call):
        if call.path != "/api/generate":
            return steps(call)
        second.pages["/api/ps"] = (
            200,
            {"models": [{"name": "qwen3-coder:latest", "context_length": 4096}]},
        )
        call.answer(200, {"done_reason": "load"})

    steps = in_turn(*["seq 3000"] * 8)
    second.script = ollama
    second.pages["/api/ps"] = (200, {"models": []})
    task = stack.run("Never forget this", repo, agent="local")
    assert max(len(call.text) for call in second.requests) < 4096 * 3
    assert "Never forget this" in second.requests[-1].text
    assert stack.log(task).count("only 4,096 tokens") == 1

    provider.pages |= {"/v1/models": (200, {"data": []}), "/v1/key": (401, {})}
    diagnosis = json.loads(stack.cli("doctor", "--json", cwd=repo.path, status=1).stdout)
    found = {one["subject"]: (one["ok"], one["detail"]) for one in diagnosis["findings"]}
    for subject, ok, words in [
        ("model local", False, "OLLAMA_CONTEXT_LENGTH"),
        ("model unpriced", True, "deployment has no known price"),
        ("model default", True, "$2.00 for a million tokens in and $10.00 out"),
        ("provider openrouter", False, "refuses the key (401)"),
        ("provider first", True, "answers"),
    ]:
        assert (found[subject][0], words in found[subject][1]) == (ok, True), found[subject]
