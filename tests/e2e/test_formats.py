"""The official clients, in each of the three formats, over each of the three kinds of provider."""

import contextlib
import json

import anthropic
import openai
import pytest

APIS = ["chat", "responses", "anthropic"]
PIXEL = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
IMAGE = f"data:image/png;base64,{PIXEL}"
SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
CALLS = [("weather", {"city": "Zürich"}), ("weather", {"city": "Oslo"})]


class Chat:
    def __init__(self, agent, model, stream):
        self.client = openai.OpenAI(base_url=agent.environment["OPENAI_BASE_URL"], api_key=agent.token, max_retries=0)
        self.model, self.stream, self.history = model, stream, []
        self.begin()

    def begin(self):
        question = [{"type": "text", "text": "What is this?"}, {"type": "image_url", "image_url": {"url": IMAGE}}]
        self.history = [{"role": "system", "content": "Be brief"}, {"role": "user", "content": question}]

    def ask(self):
        """The text, the calls, the tokens in, cached and out, and whether it was cut off."""
        tools = [{"type": "function", "function": {"name": "weather", "parameters": SCHEMA}}]
        request = {"model": self.model, "messages": self.history, "tools": tools, "max_tokens": 99}
        if self.stream:
            state = openai.lib.streaming.chat.ChatCompletionStreamState()
            for chunk in self.client.chat.completions.create(
                stream=True, stream_options={"include_usage": True}, **request
            ):
                state.handle_chunk(chunk)
            answer = state.current_completion_snapshot
        else:
            answer = self.client.chat.completions.create(**request)
        message, usage = answer.choices[0].message, answer.usage
        self.history.append(message.model_dump(exclude_none=True))
        self.history += [
            {"role": "tool", "tool_call_id": call.id, "content": "Sunny"} for call in message.tool_calls or ()
        ]
        calls = [(call.function.name, json.loads(call.function.arguments)) for call in message.tool_calls or ()]
        tokens = (usage.prompt_tokens, usage.prompt_tokens_details.cached_tokens, usage.completion_tokens)
        return message.content, calls, tokens, answer.choices[0].finish_reason == "length"


class Responses(Chat):
    def begin(self):
        question = [{"type": "input_text", "text": "What is this?"}, {"type": "input_image", "image_url": IMAGE}]
        self.history = [{"role": "user", "content": question}]

    def ask(self):
        request = {"model": self.model, "input": self.history, "instructions": "Be brief", "max_output_tokens": 99}
        request["tools"] = [{"type": "function", "name": "weather", "parameters": SCHEMA}]
        if self.stream:
            with self.client.responses.stream(**request) as events:
                events = list(events)
            answer = events[-1].response
            assert (
                "".join(one.delta for one in events if one.type == "response.output_text.delta") == answer.output_text
            )
        else:
            answer = self.client.responses.create(**request)
        calls, usage = [item for item in answer.output if item.type == "function_call"], answer.usage
        self.history += [item.model_dump(exclude_none=True, warnings=False) for item in answer.output]
        self.history += [{"type": "function_call_output", "call_id": call.call_id, "output": "Sunny"} for call in calls]
        tokens = (usage.input_tokens, usage.input_tokens_details.cached_tokens, usage.output_tokens)
        named = [(call.name, json.loads(call.arguments)) for call in calls]
        return answer.output_text, named, tokens, answer.status == "incomplete"


class Messages:
    def __init__(self, agent, model, stream):
        self.client = anthropic.Anthropic(
            base_url=agent.environment["ANTHROPIC_BASE_URL"], api_key=agent.token, max_retries=0
        )
        image = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": PIXEL}}
        self.model, self.stream = model, stream
        self.history = [{"role": "user", "content": [{"type": "text", "text": "What is this?"}, image]}]

    def ask(self):
        request = {"model": self.model, "messages": self.history, "system": "Be brief", "max_tokens": 99}
        request["tools"] = [{"name": "weather", "input_schema": SCHEMA}]
        if self.stream:
            with self.client.messages.stream(**request) as events:
                answer = events.get_final_message()
        else:
            answer = self.client.messages.create(**request)
        calls, usage = [block for block in answer.content if block.type == "tool_use"], answer.usage
        self.history.append({"role": "assistant", "content": answer.content})
        results = [{"type": "tool_result", "tool_use_id": call.id, "content": "Sunny"} for call in calls]
        self.history.append({"role": "user", "content": results})
        tokens = (
            usage.input_tokens + usage.cache_read_input_tokens,
            usage.cache_read_input_tokens,
            usage.output_tokens,
        )
        text = "".join(block.text for block in answer.content if block.type == "text")
        return text, [(call.name, call.input) for call in calls], tokens, answer.stop_reason == "max_tokens"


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
    """The system text, the image, the output limit, and the ids of the calls and of their results."""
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
    ids = [call["id"] for call in answer["tool_calls"]], [result["tool_call_id"] for result in results]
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
        assert (sent.headers["x-api-key"] or sent.headers["Authorization"]).endswith("provider-secret")
        assert agent.token not in str(sent.headers)
    usage = stack.get(agent.task)["usage"]
    assert (usage["calls"], usage["input_tokens"], usage["cached_tokens"], usage["output_tokens"]) == (4, 44, 16, 28)


def _breaks_off(call):
    call.begin_stream()
    call.chunk(b": about to go\n\n")


def _babbles(call):
    call.begin_stream()
    call.event("<html>")
    call.chunk(b"")


def test_errors_reach_the_client_as_its_own(provider, connect):
    failures = [
        (lambda call: call.answer(400, {"error": {"message": "Too odd"}}), "BadRequestError", "Too odd"),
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
    body = {"model": "anthropic", "max_tokens": 5, "messages": [], "a_new_field": [1], "thinking": {"type": "adaptive"}}
    provider.script = lambda call: call.answer(200, b'{"content": [],  "a_new_answer": 2}')
    response = agent.http.post("v1/messages?beta=true", json=body, headers={"anthropic-beta": "new-1", "Cookie": "a=b"})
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
        ("responses", "chat", {"input": "Hi", "previous_response_id": "resp_1"}, "previous_response_id"),
        ("responses", "anthropic", {"input": "Hi", "tools": [{"type": "web_search"}]}, "web_search"),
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
        assert (response.status_code, named in response.json()["error"]["message"]) == (400, True), response.text
    assert provider.requests == []
    assert agent.http.post("chat/completions", json={"model": "anthropic", "messages": hello, "seed": 1}).is_success


def test_a_tools_image_and_a_late_system_message_reach_a_chat_provider(provider, agent):
    image = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": PIXEL}}
    thought = {"type": "thinking", "thinking": "Hm", "signature": "x"}
    messages = [
        {"role": "user", "content": "Look"},
        {"role": "assistant", "content": [thought, {"type": "tool_use", "id": "t", "name": "see", "input": {}}]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "t", "content": [image]}]},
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
        assert {"default", *APIS} < {one.id for one in ours.models.list()} == {one.id for one in theirs.models.list()}
        messages = [{"role": "user", "content": "x" * 3000}]
        assert theirs.messages.count_tokens(model="anthropic", messages=messages).input_tokens == 123
        assert 1000 < theirs.messages.count_tokens(model="chat", messages=messages).input_tokens < 1100
    assert stack.get(agent.task)["usage"]["calls"] == 0
    assert stack.http.post(f"{stack.url}/v1/messages").json()["error"]["type"] == "authentication_error"
