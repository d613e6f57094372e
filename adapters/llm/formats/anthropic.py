"""Reads and writes the answers of Anthropic's Messages API, and defines its `Format`."""

import json

from adapters.llm.formats import format as f
from adapters.llm.formats.anthropic_requests import (
    HINTS,
    THOUGHT_BLOCKS,
    read_call,
    read_request,
    write_block,
    write_request,
)
from adapters.llm.formats.format import Json, Piece
from domain.llm.messages import Stop, TextPart, Thought, ToolCall
from domain.llm.usage import Tokens

_STOPS: dict[Stop, str] = {
    "end": "end_turn",
    "tools": "tool_use",
    "length": "max_tokens",
    "refusal": "refusal",
}
_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    529: "overloaded_error",
}


class Reader(f.Reader):
    """The reader of a provider's answer in Anthropic's Messages API."""

    def __init__(self) -> None:
        super().__init__()
        self._usage: Json = {}
        # The tool call or the thinking block that is being streamed.
        self._call: ToolCall | None = None
        self._arguments: list[str] = []
        self._thought: Json | None = None

    def whole(self, answer: Json) -> list[Piece]:
        self.model = answer.get("model")
        self._end(answer.get("stop_reason"), answer.get("usage"))
        self.written = len(json.dumps(answer["content"]))
        pieces: list[Piece] = []
        for block in answer["content"]:
            if block["type"] in THOUGHT_BLOCKS:
                pieces.append(Thought(api="anthropic", data=block))
            elif block["type"] == "text":
                pieces.append(TextPart(text=block["text"], provider_fields={}))
            elif block["type"] == "tool_use":
                pieces.append(read_call(block))
        return pieces

    def event(self, data: Json) -> list[Piece]:
        match data:
            case {"type": "message_start", "message": message}:
                self.model = message.get("model")
                self._usage = message.get("usage") or {}
                self._update_tokens()
            case {"type": "content_block_start", "content_block": block}:
                return self._start_block(block)
            case {"type": "content_block_delta", "delta": delta}:
                return self._continue_block(delta)
            case {"type": "content_block_stop"}:
                return [self._finish_block()]
            case {"type": "message_delta", "delta": delta}:
                self._end(delta.get("stop_reason"), data.get("usage"))
            case {"type": "error", "error": error}:
                self.failed(error)
        return []

    def _start_block(self, block: Json) -> list[Piece]:
        if block["type"] == "tool_use":
            self._call = read_call(block)
        elif block["type"] in THOUGHT_BLOCKS:
            self._thought = dict(block)
        elif block["type"] == "text" and block.get("text"):
            return [TextPart(text=block["text"])]
        return []

    def _continue_block(self, delta: Json) -> list[Piece]:
        """Returns more text at once, and holds back more of a tool call or a thought."""
        text = delta.get("text")
        self.written += len(text or delta.get("partial_json") or delta.get("thinking") or "")
        if self._call:
            self._arguments.append(delta.get("partial_json") or "")
        for field in ("thinking", "signature"):
            if self._thought and delta.get(field):
                self._thought[field] = (self._thought.get(field) or "") + delta[field]
        return [TextPart(text=text)] if text else []

    def _finish_block(self) -> Piece:
        """Returns the whole tool call or thought, or the empty piece that ends a block of text."""
        if self._call:
            call = self._call.but(arguments="".join(self._arguments) or self._call.arguments)
            self._call = None
            self._arguments = []
            return call
        if self._thought:
            thought = Thought(api="anthropic", data=self._thought)
            self._thought = None
            return thought
        return TextPart(text="", provider_fields={})

    def _end(self, reason: str | None, usage: Json | None) -> None:
        """Takes the stop reason, and the final counts that are not zero."""
        if reason == "model_context_window_exceeded":
            reason = "max_tokens"
        self.stop = f.stop_named(reason, _STOPS) or "end"
        self._usage |= {name: value for name, value in (usage or {}).items() if value}
        self._update_tokens()

    def _update_tokens(self) -> None:
        """Sets `tokens`. Anthropic leaves the cached tokens out of `input_tokens`."""
        if not self._usage:
            return
        cached = f.count(self._usage, "cache_read_input_tokens")
        cache_written = f.count(self._usage, "cache_creation_input_tokens")
        self.tokens = Tokens(
            input=f.count(self._usage, "input_tokens") + cached + cache_written,
            output=f.count(self._usage, "output_tokens"),
            cached=cached,
            cache_written=cache_written,
        )


class Writer(f.Writer):
    """The writer of an answer for an agent that speaks Anthropic's Messages API."""

    def __init__(self, asked: Json, model: str) -> None:
        super().__init__(asked, model)
        self._index = 0  # of the current block
        self._in_text = False

    def whole(self, pieces: list[Piece], stop: Stop | None, tokens: Tokens) -> Json:
        head = {"id": f.new_id("msg_"), "type": "message", "role": "assistant", "model": self.model}
        content = [write_block(part) for part in f.as_message(pieces).parts]
        return {
            **head,
            "content": content,
            "stop_reason": _STOPS[stop] if stop else None,
            "stop_sequence": None,
            "usage": _usage(tokens),
        }

    def begin(self) -> bytes:
        return f.sse({"type": "message_start", "message": self.whole([], None, Tokens())})

    def piece(self, piece: Piece) -> bytes:
        if isinstance(piece, TextPart):
            delta = {"type": "text_delta", "text": piece.text}
            return self._start_text() + self._block_event("delta", delta=delta)
        block = write_block(piece)
        events = self._end_text()
        if isinstance(piece, Thought):
            events += self._block_event("start", content_block=block)
        else:
            delta = {"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
            events += self._block_event("start", content_block=block | {"input": {}})
            events += self._block_event("delta", delta=delta)
        return events + self._block_event("stop")

    def end(self, stop: Stop, tokens: Tokens) -> bytes:
        delta = {"stop_reason": _STOPS[stop], "stop_sequence": None}
        events = self._end_text()
        events += f.sse({"type": "message_delta", "delta": delta, "usage": _usage(tokens)})
        return events + f.sse({"type": "message_stop"})

    def broken(self, message: str) -> bytes:
        return f.sse(error(502, message, None))

    def too_long(self, message: str) -> bytes:
        return f.sse(FORMAT.too_long(message))

    def still_working(self) -> bytes:
        return f.sse({"type": "ping"})

    def _start_text(self) -> bytes:
        """Opens a block of text, unless one is open."""
        if self._in_text:
            return b""
        self._in_text = True
        return self._block_event("start", content_block={"type": "text", "text": ""})

    def _end_text(self) -> bytes:
        """Closes the block of text, if one is open."""
        if not self._in_text:
            return b""
        self._in_text = False
        return self._block_event("stop")

    def _block_event(self, phase: str, **fields: Json) -> bytes:
        """Returns the current block's `start`, `delta` or `stop` event."""
        event = f.sse({"type": f"content_block_{phase}", "index": self._index, **fields})
        if phase == "stop":
            self._index += 1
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
    """Writes the body of an error. Anthropic's errors have no code."""
    kind = _ERROR_TYPES.get(status, "api_error" if status >= 500 else "invalid_request_error")
    return {"type": "error", "error": {"type": kind, "message": message}}


FORMAT = f.Format(
    path="/messages",
    limit_fields=("max_tokens",),
    hints=HINTS,
    read_request=read_request,
    write_request=write_request,
    reader=Reader,
    writer=Writer,
    error=error,
)
