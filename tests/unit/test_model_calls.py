"""What is sent to each model, and how its answers and errors are read."""

import json
import time
from types import SimpleNamespace

import pytest

from adapters.llm import billing, prices
from adapters.llm import exchange as exchanges
from adapters.llm.exchange import Exchange
from adapters.llm.formats import chat
from adapters.llm.gateway import Gateway
from adapters.llm.provider_errors import ModelError, read_error_response
from adapters.llm.quirks import OF_ONE_REQUEST, named_in, shown_by
from domain.config import Config, Model, Provider
from domain.errors import BadInput
from domain.llm.messages import (
    Message,
    Request,
    TextPart,
    Thought,
    ToolCall,
    ToolResult,
    text_message,
)
from domain.llm.saved_answers import SavedAnswer
from domain.llm.usage import Tokens
from domain.parsing import parse
from tests.support.tasks import a_task

HELLO = {"messages": [{"role": "user", "content": "Hi"}]}


def exchange(ours, theirs, name, asked, url="https://host.example/v1", **options):
    provider = Provider(api=theirs, base_url=url, drop=options.pop("drop", ()))
    return Exchange(ours, asked, Model(provider="p", name=name), provider, **options)


def fragment(name=None, arguments=None, **fields):
    return {"function": {"name": name, "arguments": arguments}} | fields


@pytest.mark.parametrize("place", [{}, {"index": 0}, {"index": 0, "id": ""}])
@pytest.mark.parametrize(
    "fragments",
    [
        [("a", '{"x": 1}'), ("a", '{"x": 2}')],
        [("a", ""), (None, '{"x":'), (None, " 1}"), ("a", None), (None, '{"x": 2}')],
        [("a", '{"x"'), ("a", ": 1}"), ("a", '{"x"'), ("a", ": 2}")],
        [("a", {"x": 1}), ("a", {"x": 2})],
    ],
)
def test_parallel_calls_with_no_id_stay_apart(place, fragments):
    reader = chat.Reader()
    for one in fragments:
        reader.event({"choices": [{"delta": {"tool_calls": [fragment(*one, **place)]}}]})
    calls = reader.rest()
    assert [(call.name, call.parsed()) for call in calls] == [("a", {"x": 1}), ("a", {"x": 2})]
    assert len({call.id for call in calls}) == 2


def test_a_brace_inside_the_arguments_and_a_repeated_id_split_no_call():
    reader = chat.Reader()
    fragments = [
        fragment("a", '{"x": {}'),
        fragment("a", "}"),
        fragment("b", "{", id="1"),
        fragment("b", "}", id="1"),
    ]
    reader.event({"choices": [{"delta": {"tool_calls": fragments}}]})
    assert [(call.name, call.arguments) for call in reader.rest()] == [
        ("a", '{"x": {}}'),
        ("b", "{}"),
    ]


def test_thinking_that_only_the_total_counts_is_charged():
    reader = chat.Reader()
    reader.event(
        {
            "model": "gemini-3.5-flash",
            "usage": {"prompt_tokens": 10, "completion_tokens": 5, "total_tokens": 115},
        }
    )
    assert reader.tokens == Tokens(input=10, output=105)


@pytest.mark.parametrize(
    ("api", "name", "is_carried"),
    [
        ("anthropic", "claude-sonnet-5-5", False),
        ("anthropic", "us.anthropic.claude-opus-4-7", False),
        ("anthropic", "claude-sonnet-4-20250514", True),
        ("anthropic", "claude-3-7-sonnet-latest", True),
        ("responses", "gpt-6.1-sol", False),
        ("responses", "o3", False),
        ("responses", "gpt-4.1", True),
        ("responses", "gpt-35-turbo", True),
    ],
)
def test_temperature_is_carried_only_to_a_model_that_takes_it(api, name, is_carried):
    assert (
        "temperature" in exchange("chat", api, name, HELLO | {"temperature": 0.5}).body
    ) == is_carried


def test_a_request_that_ends_with_the_models_own_words_gets_a_last_word_from_the_user():
    asked = {"messages": [*HELLO["messages"], {"role": "assistant", "content": "Well,"}]}
    sent = exchange("chat", "anthropic", "claude-sonnet-5-5", asked).body["messages"]
    assert [message["role"] for message in sent] == ["user", "assistant", "user"]


@pytest.mark.parametrize(
    ("name", "asked", "drop", "is_added"),
    [
        ("anthropic/claude-sonnet-5.5", HELLO, (), True),
        ("anthropic/claude-sonnet-5.5", HELLO, "cache_control", False),
        (
            "anthropic/claude-sonnet-5.5",
            {"messages": [{"content": [{"cache_control": {}}]}]},
            (),
            False,
        ),
        ("openai/gpt-6.1-sol", HELLO, (), False),
    ],
)
def test_claude_on_openrouter_is_asked_to_cache_unless_the_agent_has_marks(
    name, asked, drop, is_added
):
    body = exchange("chat", "chat", name, asked, "https://openrouter.ai/api/v1", drop=drop).body
    assert ("cache_control" in body) == is_added


def test_claude_codes_billing_line_does_not_reach_another_provider():
    system = [
        {"type": "text", "text": text}
        for text in ("x-anthropic-billing-header: cch=1a2b;", "Be brief")
    ]
    assert (
        exchange("anthropic", "chat", "m", HELLO | {"system": system}).body["messages"][0][
            "content"
        ]
        == "Be brief"
    )


def test_a_lowered_output_limit_lowers_a_thinking_budget_with_it():
    asked = HELLO | {"max_tokens": 64_000, "thinking": {"type": "enabled", "budget_tokens": 63_999}}
    call = exchange("anthropic", "anthropic", "claude-opus-4-5", asked)
    call.limit_output(8192)
    assert json.loads(call.encoded)["thinking"] == {"type": "enabled", "budget_tokens": 4096}


def test_a_deployment_that_refuses_max_tokens_gets_the_newer_field():
    call = exchange("anthropic", "chat", "deployment", HELLO | {"max_tokens": 99})
    words = (
        "Unsupported parameter: 'max_tokens' is not supported with this model. "
        "Use 'max_completion_tokens' instead."
    )
    assert call.adapt_to(named_in(words))
    assert (call.body.get("max_tokens"), call.body["max_completion_tokens"]) == (None, 99)
    assert not call.adapt_to(named_in(words))


@pytest.mark.parametrize(
    ("status", "words", "images_left_out"),
    [
        (400, "Invalid content type. image_url is only supported by certain models.", "always"),
        (400, "messages[4]: unknown variant `image_url`, expected `text` at line 1", "always"),
        (400, "this model does not support image input", "always"),
        (500, "image input is not supported - hint: you may need to provide the mmproj", "always"),
        (400, "messages.content.type 参数非法, 取值范围 ['text']", "once"),
        (400, "At least one of the image dimensions exceed max allowed size: 8000 pixels", "once"),
        (400, "Images are not supported in 'tool' messages", "once"),
        (413, "Request exceeds the maximum size", "once"),
        (400, "maximum context length is 8192 tokens (9000 of text input, 85 of image input)", ""),
        (400, "stream_options is not allowed for grok-2-vision", ""),
        (429, "Rate limit reached for images per minute", ""),
    ],
)
def test_images_are_left_out_only_for_an_error_about_them(status, words, images_left_out):
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}
    asked = {"messages": [{"role": "user", "content": [image]}], "stream": True}
    refused, later = (exchange("chat", "chat", "m", asked) for _ in range(2))
    named = next(filter(refused.adapt_to, shown_by(ModelError(status, words))), set())
    later.adapt_to(named - OF_ONE_REQUEST)
    left_out = [b"AAAA" not in call.encoded for call in (refused, later)]
    assert left_out == [images_left_out != "", images_left_out == "always"]


def test_a_fallback_in_the_same_format_gets_the_plain_fields_and_nothing_private():
    call = {
        "id": "1",
        "type": "function",
        "function": {"name": "a", "arguments": "{}"},
        "extra_content": {"s": "mine"},
    }
    answer = {"role": "assistant", "reasoning_content": "mine", "tool_calls": [call]}
    asked = {
        "messages": [*HELLO["messages"], answer, {"role": "tool", "tool_call_id": "1"}],
        "seed": 3,
    }
    sent = exchange("chat", "chat", "gemini-3.5-flash", asked, is_fallback=True)
    assert (
        b"mine" in sent.encoded,
        b"skip_thought_signature" in sent.encoded,
        sent.body["seed"],
    ) == (False, True, 3)


def test_thinking_that_an_older_version_stored_is_left_out_since_its_place_is_unknown():
    thought = Thought(
        api="anthropic", data={"type": "thinking", "thinking": "", "signature": "old"}
    )
    answer = Message(
        role="assistant",
        parts=(thought, ToolCall(id="1", name="a", arguments="{}")),
        author="p/claude",
    )
    result = Message(role="user", parts=(ToolResult(call_id="1", content=()),))
    request = Request(messages=(text_message("user", "Hi"), answer, result))
    assert (
        b"signature"
        not in exchange("anthropic", "anthropic", "claude", {}, request=request).encoded
    )


@pytest.mark.parametrize(
    ("api", "sign"), [("anthropic", b"event: ping"), ("responses", b"response.in_progress")]
)
async def test_a_long_silence_in_a_translated_stream_is_filled_with_real_events(
    monkeypatch, api, sign
):
    async def thinking(_):
        for _ in range(3):
            yield [(b"", b'{"choices": [{"delta": {"reasoning": "Hm"}}]}')]

    monkeypatch.setattr(exchanges, "_SIGN_OF_LIFE_SECONDS", 0)
    monkeypatch.setattr(exchanges.upstream, "read_events", thinking)
    call = exchange(api, "chat", "m", {"input": "Hi"} if api == "responses" else HELLO)
    chunks = [chunk async for chunk in call.stream(None, ended=lambda: None)]
    assert [sign in chunk for chunk in chunks[1:3]] == [True, True]


def test_a_server_that_repeats_the_name_after_an_id_makes_no_second_call():
    reader = chat.Reader()
    fragments = [
        fragment("a", "", id="1"),
        fragment("a", ""),
        fragment("a", '{"x": 1}'),
        fragment("a", ""),
    ]
    reader.event({"choices": [{"delta": {"tool_calls": fragments}}]})
    assert [call.arguments for call in reader.rest()] == ['{"x": 1}']


def test_a_server_that_refuses_stream_options_gets_none():
    call = exchange("chat", "chat", "m", HELLO | {"stream": True})
    assert call.adapt_to(named_in("stream_options: Extra inputs are not permitted"))
    assert "stream_options" not in call.body


@pytest.mark.parametrize(
    ("api", "answer"),
    [
        ("chat", {"choices": [{"message": {"content": "Hi", "reasoning_content": "private"}}]}),
        ("anthropic", {"content": [{"type": "thinking", "thinking": "", "signature": "private"}]}),
        (
            "responses",
            {"output": [{"type": "reasoning", "summary": [], "encrypted_content": "private"}]},
        ),
    ],
)
def test_a_whole_answer_to_a_streamed_request_keeps_its_private_data_between_like_formats(
    api, answer
):
    call = exchange(api, api, "m", HELLO | {"input": "Hi", "stream": True})
    assert b"private" in call.whole(json.dumps(answer).encode())


@pytest.mark.parametrize(
    ("code", "status", "sign"),
    [
        ("context_length_exceeded", 400, b"prompt is too long"),
        ("project_spend_limit_exceeded", 429, b"api_error"),
    ],
)
async def test_an_error_inside_a_stream_is_no_outage_if_its_code_says_otherwise(
    monkeypatch, code, status, sign
):
    async def failing(_):
        yield [
            (b"", json.dumps({"type": "error", "error": {"code": code, "message": "No"}}).encode())
        ]

    monkeypatch.setattr(exchanges.upstream, "read_events", failing)
    call = exchange("anthropic", "responses", "m", HELLO | {"stream": True})
    assert sign in b"".join([chunk async for chunk in call.stream(None, ended=lambda: None)])
    error = call.failure(call.reader)
    assert (error.status, error.is_too_long, error.is_spend_cap) == (
        status,
        status == 400,
        status == 429,
    )


@pytest.mark.parametrize(("text", "sent"), [(None, "Looking."), ("Shorter", "Shorter")])
def test_a_saved_answer_keeps_its_items_when_the_agent_drops_or_edits_its_text(text, sent):
    thought = Thought(api="responses", data={"type": "reasoning", "id": "rs_1"})
    words = TextPart(text="Looking.", provider_fields={"id": "msg_1", "phase": "commentary"})
    answer = Message(
        role="assistant",
        parts=(thought, words, ToolCall(id="1", name="a", arguments="{}")),
        author="p/m",
    )
    copy = {
        "role": "assistant",
        "content": text,
        "tool_calls": [{"id": "1", "function": {"name": "a"}}],
    }
    call = exchange("chat", "responses", "m", {"messages": [*HELLO["messages"], copy]})
    call.restore({call.earlier_answers()[0]: SavedAnswer(answer=answer)})
    reasoning, message = call.body["input"][1:3]
    assert (reasoning["id"], message["id"], message["content"][0]["text"]) == (
        "rs_1",
        "msg_1",
        sent,
    )


@pytest.mark.parametrize(
    ("name", "usd"), [("google/gemini-3.5-flash", 1.5), ("anthropic/claude-sonnet-5.5", 2.5)]
)
def test_input_is_reserved_at_the_dearer_of_its_plain_price_and_that_of_writing_the_cache(
    name, usd
):
    ask, _ = billing._worst_case(
        exchange("chat", "chat", name, HELLO, "https://openrouter.ai/api/v1")
    )
    assert ask.input_usd == pytest.approx(ask.input_tokens * usd / 1e6)


def refused(status, error, **provider):
    response = SimpleNamespace(status=status, ok=False, headers={})
    return read_error_response(
        response, json.dumps(error).encode(), Provider(base_url="https://host.example", **provider)
    )


@pytest.mark.parametrize(
    ("status", "details", "has_date"),
    [
        (
            429,
            {
                "message": "Back on 2100-01-01.",
                "details": {"error_code": "enforced_spend_limit_reached"},
            },
            True,
        ),
        (
            400,
            {
                "message": (
                    "You have reached your specified API usage limits until "
                    "2100-01-01 at 00:00 UTC."
                )
            },
            True,
        ),
        (
            429,
            {
                "message": "Over",
                "code": "project_spend_limit_exceeded",
                "type": "insufficient_quota",
            },
            False,
        ),
    ],
)
def test_a_spend_cap_is_told_from_a_rate_limit(status, details, has_date):
    error = refused(status, {"error": details})
    assert (error.is_spend_cap, error.allows_fallback, error.pause_before(1)) == (True, True, None)
    assert error.retry_after == (
        pytest.approx(4102444800 - time.time(), abs=600) if has_date else None
    )


def test_errors_are_read_from_geminis_list_and_from_inside_openrouters():
    assert str(refused(400, [{"error": {"message": "Odd"}}])) == "Odd"
    wrapped = {
        "error": {"message": "Provider returned error", "metadata": {"raw": "prompt is too long"}}
    }
    assert refused(400, wrapped).is_too_long


def test_a_key_in_a_header_is_hidden_with_or_without_its_scheme():
    error = refused(
        401,
        {"error": {"message": "No such key: my-long-key"}},
        headers={"Authorization": "Bearer my-long-key"},
    )
    assert "my-long-key" not in f"{error} {error.body}"


@pytest.mark.parametrize(
    ("name", "url", "is_priced"),
    [
        ("claude-sonnet-5-6", "https://api.anthropic.com", True),
        ("anthropic.claude-sonnet-5-5", "https://bedrock-mantle.us-east-1.api.aws/anthropic", True),
        ("openai/gpt-oss-120b", "https://openrouter.ai/api/v1", True),
        ("openai/gpt-oss-120b", "http://localhost:8000/v1", False),
        ("deepseek-ai/DeepSeek-R1", "http://10.1.2.3:8000/v1", False),
        ("kimi-k2.5", "http://gpu-box:8000/v1", False),
        ("gpt-oss-20b", "http://[::1]:8080/v1", False),
        ("claude-sonnet-5-5", "http://localhost:4000", True),
        ("openai/gpt-6.1-sol", "http://litellm.internal:4000/v1", True),
        ("mistral-medium-2505", "http://localhost:4000/v1", True),
        ("gemini-3.5-flash", "http://127.0.0.1:4000/v1", True),
    ],
)
def test_on_a_local_server_only_a_vendors_own_model_is_priced_from_the_table(name, url, is_priced):
    assert (prices.look_up(name, url) is not None) == is_priced


@pytest.mark.parametrize(
    ("provider", "model", "words"),
    [
        ({}, {"fallback": ["defualt"]}, "Did you mean `default`"),
        ({}, {"fallback": "default"}, "names the model itself"),
        ({"headers": {"api key": "x"}}, {}, "headers.api key"),
        ({"headers": {"api-key": "a\nb"}}, {}, "no key has"),
    ],
)
def test_a_slip_in_the_new_settings_is_named(provider, model, words):
    providers = {"p": {"base_url": "https://host.example"} | provider}
    with pytest.raises(BadInput, match=words):
        parse(
            Config,
            {"providers": providers, "models": {"default": {"provider": "p", "name": "m"} | model}},
            "file",
        )


def test_a_reloaded_allow_list_holds_from_the_next_call():
    def config(network):
        tables = {
            "providers": {"p": {"api": "chat", "base_url": "https://host.example/v1"}},
            "models": {"default": {"provider": "p", "name": "m"}},
            "repos": {"app": {"url": "/repo", "network": network}},
        }
        return parse(Config, tables, "The config")

    task = a_task()
    search = HELLO | {"model": "default", "web_search_options": {}}
    gateway = Gateway(config("open"), store=None)
    assert "web_search_options" in gateway.exchange(task, "chat", search).body

    gateway.take_up(config(["pypi.org"]))
    for _ in range(2):
        with pytest.raises(BadInput, match="reach the web"):
            gateway.exchange(task, "chat", search)
