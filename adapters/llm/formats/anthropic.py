"""Anthropic's Messages API."""

import json
import re

from adapters.llm.formats import format as f
from adapters.llm.formats.format import Json, NotCarried, Piece
from domain.llm.messages import (
    Document,
    Image,
    Message,
    Part,
    Request,
    Stop,
    TextPart,
    Thought,
    Tool,
    ToolCall,
    ToolResult,
    is_blank,
)
from domain.llm.usage import Tokens

_READ = (
    *("model", "messages", "system", "stream", "tools", "tool_choice", "max_tokens"),
    *("temperature", "top_p", "stop_sequences", "output_config"),
)
_HINTS = (
    "metadata",
    "thinking",
    "context_management",
    "cache_control",
    "service_tier",
    "speed",
    "diagnostics",
)
_THOUGHTS = ("thinking", "redacted_thinking")
_BILLING_LINE = "x-anthropic-billing-header:"  # Claude Code's, for Anthropic alone. It differs from call to call.
_STOPS: dict[Stop, str] = {
    "end": "end_turn",
    "tools": "tool_use",
    "length": "max_tokens",
    "refusal": "refusal",
}
_ERRORS = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    529: "overloaded_error",
}


def read_request(body: Json) -> Request:
    f.refuse_the_rest(body, _READ)
    choice, shape = body.get("tool_choice") or {}, (body.get("output_config") or {}).get("format")
    system = body.get("system") or []
    if isinstance(system, list):
        system = [block for block in system if not block.get("text", "").startswith(_BILLING_LINE)]
    turns = [{"role": "system", "content": system}, *body["messages"]]
    return Request(
        messages=tuple(
            Message(role=turn["role"], parts=_read_blocks(turn["content"])) for turn in turns
        ),
        tools=tuple(map(_read_tool, body.get("tools") or ())),
        tool_choice="required" if choice.get("type") in ("any", "tool") else choice.get("type"),
        required_tool=choice.get("name"),
        one_call_at_a_time=bool(choice.get("disable_parallel_tool_use")),
        max_output=body.get("max_tokens"),
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        stop=body.get("stop_sequences") or (),
        answer_schema=shape and shape["schema"],
    )


def _read_tool(tool: Json) -> Tool:
    if (tool.get("type") or "custom") != "custom":
        raise NotCarried(f"The tool type `{tool['type']}`")
    return Tool(parameters=tool["input_schema"], **f.without_none(**tool))


def _read_blocks(content: str | list[Json]) -> tuple[Part, ...]:
    if isinstance(content, str):
        return (TextPart(text=content),)
    return tuple(_read_block(block) for block in content if block["type"] not in _THOUGHTS)


def _read_block(block: Json) -> Part:
    match block:
        case {"type": "text", "text": text} | {
            "type": "document",
            "source": {"type": "text", "data": text},
        }:
            return TextPart(text=text)
        case {
            "type": "image" | "document" as kind,
            "source": {"type": "base64", "media_type": media, "data": data},
        }:
            return (Image if kind == "image" else Document)(url=f"data:{media};base64,{data}")
        case {"type": "image", "source": {"type": "url", "url": url}}:
            return Image(url=url)
        case {"type": "tool_use"}:
            return _read_call(block)
        case {"type": "tool_result"}:
            result = {"call_id": block["tool_use_id"], "failed": bool(block.get("is_error"))}
            return ToolResult.model_validate(
                result | {"content": _read_blocks(block.get("content") or [])}
            )
        case {"type": "tool_reference", "tool_name": name}:  # deferred tools are all sent at once
            return TextPart(text=f"The tool {name} is ready to be called.")
    raise NotCarried(f"This `{block['type']}` content")


def _read_call(block: Json) -> ToolCall:
    return ToolCall(
        id=block["id"], name=block["name"], arguments=json.dumps(block.get("input") or {})
    )


def write_request(request: Request) -> Json:
    system, turns = request.system_and_turns()
    if request.answer_schema == {}:
        raise NotCarried("The format `json_object`, without a schema,")
    messages = []
    for turn in turns:
        results_first = sorted(turn.parts, key=lambda part: not isinstance(part, ToolResult))
        blocks = [
            _write_block(part)
            for part in results_first
            if not isinstance(part, Thought) or part.api == "anthropic"
        ]
        messages.append({"role": turn.role, "content": blocks})
    if request.tools or system or len(turns) > 1:  # a lone message is not likely to be sent again
        _mark_for_cache(messages)
    kind = (
        "tool"
        if request.required_tool
        else "any"
        if request.tool_choice == "required"
        else request.tool_choice
    )
    serial = (request.one_call_at_a_time and kind != "none") or None
    choice = f.without_none(
        type=kind or "auto", name=request.required_tool, disable_parallel_tool_use=serial
    )
    tools = [
        {"name": one.name, "description": one.description, "input_schema": one.parameters}
        for one in request.tools
    ]
    return f.without_none(
        system=system or None,
        messages=messages,
        tools=tools or None,
        tool_choice=choice if tools and (kind or serial) else None,
        temperature=request.temperature,
        top_p=request.top_p,
        stop_sequences=list(request.stop) or None,
        output_config=request.answer_schema
        and {"format": {"type": "json_schema", "schema": request.answer_schema}},
    )


def _mark_for_cache(messages: list[Json]) -> None:
    """Mark where this request ends and where the last one did. The other APIs cache unasked.

    Anthropic looks back only 20 blocks from a mark, which many parallel tool calls can pass.
    """
    for message in [one for one in messages if one["role"] == "user"][-2:]:
        message["content"][-1]["cache_control"] = {"type": "ephemeral"}


def _write_block(part: Part) -> Json:
    match part:
        case TextPart():
            return {"type": "text", "text": part.text}
        case Thought():
            return part.data
        case ToolCall():
            arguments = part.parsed()
            given = {"unreadable_arguments": part.arguments} if arguments is None else arguments
            return {"type": "tool_use", "id": _safe(part.id), "name": part.name, "input": given}
        case ToolResult():
            content = [_write_block(inner) for inner in part.content if not is_blank(inner)]
            return {
                "type": "tool_result",
                "tool_use_id": _safe(part.call_id),
                "content": content,
                "is_error": part.failed,
            }
    inline = re.match(r"data:([^;,]+)[^,]*;base64,", part.url)
    source = inline and {
        "type": "base64",
        "media_type": inline[1],
        "data": part.url[inline.end() :],
    }
    return {"type": part.kind, "source": source or {"type": "url", "url": part.url}}


def _safe(call_id: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "_", call_id)


class Reader(f.Reader):
    def __init__(self) -> None:
        super().__init__()
        self._usage: Json = {}
        self._call: ToolCall | None = None
        self._arguments: list[str] = []
        self._thought: Json | None = None

    def whole(self, answer: Json) -> list[Piece]:
        self.model = answer.get("model")
        self._end(answer.get("stop_reason"), answer.get("usage"))
        self.written = len(json.dumps(answer["content"]))
        pieces: list[Piece] = []
        for block in answer["content"]:
            if block["type"] in _THOUGHTS:
                pieces.append(Thought(api="anthropic", data=block))
            elif block["type"] == "text":
                pieces.append(TextPart(text=block["text"], provider_fields={}))
            elif block["type"] == "tool_use":
                pieces.append(_read_call(block))
        return pieces

    def event(self, data: Json) -> list[Piece]:
        match data:
            case {"type": "message_start", "message": message}:
                self.model, self._usage = message.get("model"), message.get("usage") or {}
                self._count()
            case {"type": "content_block_start", "content_block": block} if (
                block["type"] == "tool_use"
            ):
                self._call = _read_call(block)
            case {"type": "content_block_start", "content_block": block} if (
                block["type"] in _THOUGHTS
            ):
                self._thought = dict(block)
            case {
                "type": "content_block_start",
                "content_block": {"type": "text", "text": text},
            } if text:
                return [TextPart(text=text)]
            case {"type": "content_block_delta", "delta": delta}:
                self.written += len(
                    delta.get("text") or delta.get("partial_json") or delta.get("thinking") or ""
                )
                if self._call:
                    self._arguments.append(delta.get("partial_json") or "")
                for field in ("thinking", "signature"):
                    if self._thought and delta.get(field):
                        self._thought[field] = (self._thought.get(field) or "") + delta[field]
                return [TextPart(text=delta["text"])] if delta.get("text") else []
            case {"type": "content_block_stop"} if self._call:
                call = self._call.but(arguments="".join(self._arguments) or self._call.arguments)
                self._call, self._arguments = None, []
                return [call]
            case {"type": "content_block_stop"} if self._thought:
                thought, self._thought = Thought(api="anthropic", data=self._thought), None
                return [thought]
            case {"type": "content_block_stop"}:
                return [TextPart(text="", provider_fields={})]
            case {"type": "message_delta", "delta": delta}:
                self._end(delta.get("stop_reason"), data.get("usage"))
            case {"type": "error", "error": error}:
                self.failed(error)
        return []

    def _end(self, reason: str | None, usage: Json | None) -> None:
        reason = "max_tokens" if reason == "model_context_window_exceeded" else reason
        self.stop = next((stop for stop, name in _STOPS.items() if name == reason), "end")
        self._usage |= {name: value for name, value in (usage or {}).items() if value}
        self._count()

    def _count(self) -> None:
        names = (
            "input_tokens",
            "output_tokens",
            "cache_read_input_tokens",
            "cache_creation_input_tokens",
        )
        fresh, output, cached, written = (f.count(self._usage, name) for name in names)
        if self._usage:
            self.tokens = Tokens(
                input=fresh + cached + written, output=output, cached=cached, cache_written=written
            )


class Writer(f.Writer):
    def __init__(self, asked: Json, model: str) -> None:
        super().__init__(asked, model)
        self._index, self._in_text = 0, False

    def whole(self, pieces: list[Piece], stop: Stop | None, tokens: Tokens) -> Json:
        head = {"id": f.new_id("msg_"), "type": "message", "role": "assistant", "model": self.model}
        content = [_write_block(part) for part in f.as_message(pieces).parts]
        return {
            **head,
            "content": content,
            "stop_reason": stop and _STOPS[stop],
            "stop_sequence": None,
            "usage": _usage(tokens),
        }

    def begin(self) -> bytes:
        return f.sse({"type": "message_start", "message": self.whole([], None, Tokens())})

    def piece(self, piece: Piece) -> bytes:
        if isinstance(piece, TextPart):
            start = (
                b""
                if self._in_text
                else self._block("start", content_block={"type": "text", "text": ""})
            )
            self._in_text = True
            return start + self._block("delta", delta={"type": "text_delta", "text": piece.text})
        block = _write_block(piece)
        if isinstance(piece, Thought):
            return (
                self._end_text() + self._block("start", content_block=block) + self._block("stop")
            )
        events = self._end_text() + self._block("start", content_block=block | {"input": {}})
        events += self._block(
            "delta", delta={"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
        )
        return events + self._block("stop")

    def end(self, stop: Stop, tokens: Tokens) -> bytes:
        delta = {
            "type": "message_delta",
            "delta": {"stop_reason": _STOPS[stop], "stop_sequence": None},
        }
        return (
            self._end_text()
            + f.sse(delta | {"usage": _usage(tokens)})
            + f.sse({"type": "message_stop"})
        )

    def broken(self, message: str) -> bytes:
        return f.sse(error(502, message, None))

    def too_long(self, message: str) -> bytes:
        return f.sse(FORMAT.too_long(message))

    def still_working(self) -> bytes:
        return f.sse({"type": "ping"})

    def _end_text(self) -> bytes:
        was_in_text, self._in_text = self._in_text, False
        return self._block("stop") if was_in_text else b""

    def _block(self, phase: str, **fields: Json) -> bytes:
        event = f.sse({"type": f"content_block_{phase}", "index": self._index, **fields})
        self._index += phase == "stop"
        return event


def _usage(tokens: Tokens) -> Json:
    cached = {
        "cache_read_input_tokens": tokens.cached,
        "cache_creation_input_tokens": tokens.cache_written,
    }
    return {
        "input_tokens": max(0, tokens.input - sum(cached.values())),
        "output_tokens": tokens.output,
        **cached,
    }


def error(status: int, message: str, code: str | None) -> Json:
    kind = _ERRORS.get(status, "api_error" if status >= 500 else "invalid_request_error")
    return {"type": "error", "error": {"type": kind, "message": message}}


FORMAT = f.Format(
    "/messages", ("max_tokens",), _HINTS, read_request, write_request, Reader, Writer, error
)
