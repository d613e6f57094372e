"""The official clients, in each of the three formats, over each of the three kinds of provider."""

import contextlib

import anthropic
import openai
import pytest

from tests.support.clients import IMAGE, PIXEL, SCHEMA, Chat, Messages, Responses

APIS = ["chat", "responses", "anthropic"]
CALLS = [("weather", {"city": "Zürich"}), ("weather", {"city": "Oslo"})]


@pytest.fixture(
    params=[(ours, theirs) for ours in (Chat, Responses, Messages) for theirs in APIS],
    ids=lambda pair: f"{pair[0].__name__}-over-{pair[1]}",
)
def connect(request, agent):
    with contextlib.ExitStack() as clients:

        def connect(stream):
            talk = request.param[0](agent, request.param[1], stream)
            clients.enter_context(talk.client)
            return talk

        yield connect


def _as_the_provider_sees_it(body):
    """Returns the system text, the image, the output limit, and the ids of calls and results."""
    if "input" in body:
        calls, results = (
            [item["call_id"] for item in body["input"] if item.get("type") == kind]
            for kind in ("function_call", "function_call_output")
        )
        assert body["tools"][0]["parameters"] == SCHEMA
        return (
            body["instructions"],
            body["input"][0]["content"][1]["image_url"],
            body["max_output_tokens"],
            calls,
            results,
        )
    if "system" in body:
        question, answer, results = (message["content"] for message in body["messages"])
        assert body["tools"][0]["input_schema"] == SCHEMA
        image = "data:{media_type};base64,{data}".format(**question[1]["source"])
        return (
            body["system"],
            image,
            body["max_tokens"],
            [one["id"] for one in answer[1:]],
            [one["tool_use_id"] for one in results],
        )
    system, question, answer, *results = body["messages"]
    assert body["tools"][0]["function"]["parameters"] == SCHEMA
    ids = (
        [call["id"] for call in answer["tool_calls"]],
        [result["tool_call_id"] for result in results],
    )
    return system["content"], question["content"][1]["image_url"]["url"], body["max_tokens"], *ids


def test_text_images_and_tool_calls_go_both_ways(stack, provider, agent, connect):
    for stream in (False, True):
        talk = connect(stream)
        provider.script = lambda call: call.say("Let me look…", *CALLS)
        assert talk.ask() == ("Let me look…", CALLS, (11, 4, 7), False)
        provider.script = lambda call: call.say("It is sun", cut_off=True)
        assert talk.ask() == ("It is sun", [], (11, 4, 7), True)

        sent = provider.requests[-1]
        system, image, limit, calls, results = _as_the_provider_sees_it(sent.body)
        assert (system, image, limit, len(set(calls)), results) == ("Be brief", IMAGE, 99, 2, calls)
        assert (sent.body["model"], sent.text.count("Sunny")) == (f"real-{talk.model}", 2)
        assert (sent.headers["x-api-key"] or sent.headers["Authorization"]).endswith(
            "provider-secret"
        )
        assert agent.token not in str(sent.headers)
    usage = stack.get(agent.task)["usage"]
    assert (
        usage["calls"],
        usage["input_tokens"],
        usage["cached_tokens"],
        usage["output_tokens"],
    ) == (4, 44, 16, 28)


def _breaks_off(call):
    call.begin_stream()
    call.chunk(b": about to go\n\n")


def _babbles(call):
    call.begin_stream()
    call.event("<html>")
    call.chunk(b"")


def test_errors_reach_the_client_as_its_own(provider, connect):
    failures = [
        (
            lambda call: call.answer(400, {"error": {"message": "Too odd"}}),
            "BadRequestError",
            "Too odd",
        ),
        (
            lambda call: call.answer(429, {"error": {"message": "Too fast"}}, Retry_After=1),
            "RateLimitError",
            "Too fast",
        ),
        (lambda call: call.answer(500, b"Oops"), "InternalServerError", "Oops"),
        (lambda call: call.answer(200, {"hello": 1}), "InternalServerError", "makes no sense"),
        (_breaks_off, "Error", "broke off"),
        (_babbles, "Error", "makes no sense"),
    ]
    for stream in (False, True):
        for provider.script, kind, words in failures:
            with pytest.raises((openai.APIError, anthropic.APIError), match=words) as caught:
                connect(stream).ask()
            assert caught.typename.endswith(kind)


def test_like_to_like_passes_everything_through(provider, agent):
    body = {
        "model": "anthropic",
        "max_tokens": 5,
        "messages": [],
        "a_new_field": [1],
        "thinking": {"type": "adaptive"},
    }
    provider.script = lambda call: call.answer(200, b'{"content": [],  "a_new_answer": 2}')
    response = agent.http.post(
        "v1/messages?beta=true", json=body, headers={"anthropic-beta": "new-1", "Cookie": "a=b"}
    )
    assert response.content == b'{"content": [],  "a_new_answer": 2}'
    sent = provider.requests[0]
    assert (sent.body, sent.headers["anthropic-beta"], sent.headers["Cookie"]) == (
        body | {"model": "real-anthropic"},
        "new-1",
        None,
    )


def test_what_cannot_be_carried_over_is_named(provider, agent):
    hello = [{"role": "user", "content": "Hi"}]
    cases = [
        ("chat/completions", "anthropic", {"messages": hello, "n": 2}, "`n`"),
        ("chat/completions", "responses", {"messages": hello, "stop": "END"}, "`stop`"),
        (
            "chat/completions",
            "responses",
            {"messages": [{"role": "user", "content": [{"type": "input_audio"}]}]},
            "input_audio",
        ),
        (
            "responses",
            "chat",
            {"input": "Hi", "previous_response_id": "resp_1"},
            "previous_response_id",
        ),
        (
            "responses",
            "anthropic",
            {"input": "Hi", "tools": [{"type": "web_search"}]},
            "web_search",
        ),
        ("responses", "responses", {"input": "Hi", "background": True}, "background"),
        (
            "messages",
            "chat",
            {"messages": hello, "tools": [{"type": "bash_20250124", "name": "bash"}]},
            "bash_20250124",
        ),
        ("messages", "chat", {"messages": hello, "top_k": 3}, "top_k"),
        ("messages", "chat", {"messages": [7]}, "not a valid"),
    ]
    for path, model, body, named in cases:
        response = agent.http.post(f"v1/{path}", json=body | {"model": model})
        assert (response.status_code, named in response.json()["error"]["message"]) == (
            400,
            True,
        ), response.text
    assert provider.requests == []
    assert agent.http.post(
        "chat/completions", json={"model": "anthropic", "messages": hello, "seed": 1}
    ).is_success


def test_a_tools_image_and_a_late_system_message_reach_a_chat_provider(provider, agent):
    image = {
        "type": "image",
        "source": {"type": "base64", "media_type": "image/png", "data": PIXEL},
    }
    thought = {"type": "thinking", "thinking": "Hm", "signature": "x"}
    messages = [
        {"role": "user", "content": "Look"},
        {
            "role": "assistant",
            "content": [thought, {"type": "tool_use", "id": "t", "name": "see", "input": {}}],
        },
        {
            "role": "user",
            "content": [{"type": "tool_result", "tool_use_id": "t", "content": [image]}],
        },
        {"role": "system", "content": "Hurry"},
    ]
    agent.http.post("v1/messages", json={"model": "chat", "messages": messages, "max_tokens": 5})
    sent = provider.requests[0].body["messages"]
    assert [message["role"] for message in sent] == ["user", "assistant", "tool", "user"]
    assert sent[-1]["content"] == [
        {"type": "image_url", "image_url": {"url": IMAGE}},
        {"type": "text", "text": "Hurry"},
    ]


def test_both_clients_list_models_and_tokens_can_be_counted(stack, agent):
    with Chat(agent, "", False).client as ours, Messages(agent, "", False).client as theirs:
        assert (
            {"default", *APIS}
            < {one.id for one in ours.models.list()}
            == {one.id for one in theirs.models.list()}
        )
        messages = [{"role": "user", "content": "x" * 3000}]
        assert (
            theirs.messages.count_tokens(model="anthropic", messages=messages).input_tokens == 123
        )
        assert (
            1000 < theirs.messages.count_tokens(model="chat", messages=messages).input_tokens < 1100
        )
    assert stack.get(agent.task)["usage"]["calls"] == 0
    assert (
        stack.http.post(f"{stack.url}/v1/messages").json()["error"]["type"]
        == "authentication_error"
    )
