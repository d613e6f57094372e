"""OpenAI's chat completions."""

import json
import time
from typing import Any

from adapters.llm.formats import format as f
from adapters.llm.formats.chat_deltas import CallFragments, ReasoningFragments
from adapters.llm.formats.format import Json, NotCarried, Piece
from domain.llm.messages import (
    Content,
    Document,
    Image,
    Message,
    Request,
    Stop,
    TextPart,
    Thought,
    Tool,
    ToolCall,
    ToolResult,
)
from domain.llm.usage import Tokens

_READ = (
    *(
        "model",
        "messages",
        "stream",
        "stream_options",
        "tools",
        "tool_choice",
        "parallel_tool_calls",
        "stop",
    ),
    *("max_tokens", "max_completion_tokens", "temperature", "top_p", "response_format"),
)
_HINTS = (
    *(
        "user",
        "metadata",
        "store",
        "service_tier",
        "safety_identifier",
        "reasoning_effort",
        "reasoning",
        "verbosity",
    ),
    *("prompt_cache_key", "prompt_cache_options", "prompt_cache_retention", "prediction", "usage"),
)
_DEFAULTS = {
    "n": 1,
    "frequency_penalty": 0,
    "presence_penalty": 0,
    "logprobs": False,
    "modalities": ["text"],
}
_STOPS: dict[Stop, str] = {
    "end": "stop",
    "tools": "tool_calls",
    "length": "length",
    "refusal": "content_filter",
}


def read_request(body: Json) -> Request:
    f.refuse_the_rest(body, _READ, _DEFAULTS)
    choice, stop, shape = (
        body.get("tool_choice"),
        body.get("stop") or (),
        body.get("response_format") or {},
    )
    for tool in [*(body.get("tools") or ()), *([choice] if isinstance(choice, dict) else [])]:
        if tool["type"] != "function":
            raise NotCarried(f"The tool type `{tool['type']}`")
    return Request(
        messages=tuple(map(_read_message, body["messages"])),
        tools=tuple(Tool(**f.without_none(**tool["function"])) for tool in body.get("tools") or ()),
        tool_choice="required" if isinstance(choice, dict) else choice,
        required_tool=choice["function"]["name"] if isinstance(choice, dict) else None,
        one_call_at_a_time=body.get("parallel_tool_calls") is False,
        max_output=body.get("max_completion_tokens") or body.get("max_tokens"),
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        stop=(stop,) if isinstance(stop, str) else stop,
        answer_schema=None
        if shape.get("type", "text") == "text"
        else shape.get("json_schema", {}).get("schema", {}),
    )


def _read_message(message: Json) -> Message:
    role, content = message["role"], message.get("content") or ()
    parts = (
        (TextPart(text=content),) if isinstance(content, str) else tuple(map(_read_part, content))
    )
    if role == "tool":
        return Message(
            role="user", parts=(ToolResult(call_id=message["tool_call_id"], content=parts),)
        )
    if role == "function" or message.get("function_call") or message.get("audio"):
        raise NotCarried("A message with `function_call` or `audio`")
    calls = map(_read_call, message.get("tool_calls") or ())
    return Message(role="system" if role == "developer" else role, parts=(*parts, *calls))


def _read_part(part: Json) -> Content:
    match part:
        case {"type": "text", "text": text} | {"type": "refusal", "refusal": text}:
            return TextPart(text=text)
        case {"type": "image_url", "image_url": {"url": url}}:
            return Image(url=url)
        case {"type": "file", "file": {"file_data": data, **file}}:
            return Document(url=data, **f.without_none(name=file.get("filename")))
    raise NotCarried(f"This `{part['type']}` content")


def _read_call(call: Json) -> ToolCall:
    arguments = call["function"].get("arguments") or ""
    text = (
        arguments if isinstance(arguments, str) else json.dumps(arguments)
    )  # some local servers send an object
    return ToolCall(
        id=call.get("id") or f.new_id("call_"),
        name=call["function"]["name"],
        arguments=text or "{}",
        signature=call.get("extra_content"),
    )


def write_request(request: Request) -> Json:
    system, turns = request.system_and_turns()
    messages: list[Json] = [{"role": "system", "content": system}] if system else []
    for turn in turns:
        messages += [_write_assistant(turn)] if turn.role == "assistant" else _write_user(turn)
    tools = [
        {
            "type": "function",
            "function": tool.model_dump(exclude=None if tool.strict else {"strict"}),
        }
        for tool in request.tools
    ]
    named = request.required_tool and {
        "type": "function",
        "function": {"name": request.required_tool},
    }
    schema = request.answer_schema
    shape = (
        {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}}
        if schema
        else {"type": "json_object"}
    )
    return f.without_none(
        messages=messages,
        tools=tools or None,
        tool_choice=(named or request.tool_choice) if tools else None,
        parallel_tool_calls=False if tools and request.one_call_at_a_time else None,
        temperature=request.temperature,
        top_p=request.top_p,
        stop=list(request.stop) or None,
        response_format=None if schema is None else shape,
    )


def _write_assistant(message: Message) -> Json:
    calls = [_write_call(call) for call in message.calls]
    written = {"role": "assistant", "content": message.text or (None if calls else "")}
    for part in message.parts:
        written |= part.data if isinstance(part, Thought) and part.api == "chat" else {}
    return written | f.without_none(tool_calls=calls or None)


def _write_call(call: ToolCall) -> Json:
    function = {"name": call.name, "arguments": call.arguments}
    return f.without_none(
        id=call.id, type="function", function=function, extra_content=call.signature
    )


def _write_user(turn: Message) -> list[Json]:
    """A tool's message holds only text here, so its images follow as the user's."""
    messages: list[Json] = [
        {"role": "tool", "tool_call_id": one.call_id, "content": one.text} for one in turn.results
    ]
    media = [
        part for result in turn.results for part in result.content if not isinstance(part, TextPart)
    ]
    own = [part for part in turn.parts if isinstance(part, Content)]
    if media or any(not isinstance(part, TextPart) for part in own):
        messages.append({"role": "user", "content": [_write_part(part) for part in (*media, *own)]})
    elif own:
        messages.append({"role": "user", "content": turn.text})
    return messages


def _write_part(part: Content) -> Json:
    if isinstance(part, Document):
        return {"type": "file", "file": {"file_data": part.url, "filename": part.name}}
    if isinstance(part, TextPart):
        return {"type": "text", "text": part.text}
    return {"type": "image_url", "image_url": {"url": part.url}}


class Reader(f.Reader):
    def __init__(self) -> None:
        super().__init__()
        self._calls, self._reasoning = CallFragments(), ReasoningFragments()

    def whole(self, answer: Json) -> list[Piece]:
        if answer.get("error"):
            return self.event(answer)
        choice = answer["choices"][0]
        calls = [
            call | {"index": index}
            for index, call in enumerate(choice["message"].get("tool_calls") or ())
        ]
        delta = {
            "delta": choice["message"] | {"tool_calls": calls},
            "finish_reason": choice.get("finish_reason") or "stop",
        }
        self._reasoning.are_whole = True
        return self.event(answer | {"choices": [delta]}) + self.rest()

    def event(self, data: Json) -> list[Piece]:
        self.model = data.get("model") or self.model
        if error := data.get("error"):
            self.failed(error)
        if usage := data.get("usage"):
            self.tokens = f.openai_tokens(usage, "prompt_tokens", "completion_tokens")
            if "gemini" in str(self.model):  # it counts its thinking only in the total
                written = f.count(usage, "total_tokens") - self.tokens.input
                self.tokens = self.tokens.but(output=max(self.tokens.output, written))
        text = ""
        for choice in data.get("choices") or ():
            delta = choice.get("delta") or {}
            content = delta.get("content") or delta.get("refusal") or ""
            text += (
                content
                if isinstance(content, str)
                else "".join(part.get("text", "") for part in content)
            )
            self.written += len(delta.get("reasoning") or delta.get("reasoning_content") or "")
            self._reasoning.add(delta)
            for call in delta.get("tool_calls") or ():
                self.written += self._calls.add(call)
            if reason := choice.get("finish_reason"):
                self.stop = next((stop for stop, name in _STOPS.items() if name == reason), "end")
        self.written += len(text)
        return [TextPart(text=text)] if text else []

    def rest(self) -> list[Piece]:
        calls = [_read_call(call) for call in self._calls.whole()]
        if calls and self.stop == "end":
            self.stop = "tools"
        thought = self._reasoning.whole()
        return [Thought(api="chat", data=thought), *calls] if thought else [*calls]


class Writer(f.Writer):
    def __init__(self, asked: Json, model: str) -> None:
        super().__init__(asked, model)
        self._head, self._calls = {"id": f.new_id("chatcmpl-"), "created": int(time.time())}, 0

    def whole(self, pieces: list[Piece], stop: Stop, tokens: Tokens) -> Json:
        choice = {
            "index": 0,
            "message": _write_assistant(f.as_message(pieces)),
            "finish_reason": _STOPS[stop],
        }
        return {
            **self._head,
            "object": "chat.completion",
            "model": self.model,
            "choices": [choice],
            "usage": _usage(tokens),
        }

    def begin(self) -> bytes:
        return self._delta({"role": "assistant", "content": ""})

    def piece(self, piece: Piece) -> bytes:
        if isinstance(piece, TextPart):
            return self._delta({"content": piece.text})
        if isinstance(piece, Thought):
            return self._delta(piece.data)
        self._calls += 1
        return self._delta({"tool_calls": [{"index": self._calls - 1} | _write_call(piece)]})

    def end(self, stop: Stop, tokens: Tokens) -> bytes:
        usage = self._chunk(choices=[], usage=_usage(tokens)) if wants_usage(self.asked) else b""
        return self._delta({}, _STOPS[stop]) + usage + DONE

    def broken(self, message: str) -> bytes:
        return f.sse(f.openai_error(502, message, None), named=False)

    def too_long(self, message: str) -> bytes:
        return f.sse(FORMAT.too_long(message), named=False)

    def _delta(self, delta: Json, reason: str | None = None) -> bytes:
        return self._chunk(choices=[{"index": 0, "delta": delta, "finish_reason": reason}])

    def _chunk(self, **fields: Any) -> bytes:
        return f.sse(
            {**self._head, "object": "chat.completion.chunk", "model": self.model, **fields},
            named=False,
        )


def wants_usage(asked: Json) -> bool:
    return isinstance(options := asked.get("stream_options"), dict) and bool(
        options.get("include_usage")
    )


def _usage(tokens: Tokens) -> Json:
    counts = {
        "prompt_tokens": tokens.input,
        "completion_tokens": tokens.output,
        "total_tokens": tokens.input + tokens.output,
    }
    return {**counts, "prompt_tokens_details": {"cached_tokens": tokens.cached}}


DONE = b"data: [DONE]\n\n"
FORMAT = f.Format(
    "/chat/completions",
    ("max_tokens", "max_completion_tokens"),
    _HINTS,
    read_request,
    write_request,
    Reader,
    Writer,
    f.openai_error,
)
