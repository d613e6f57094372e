"""Reads and writes the answers of OpenAI's Chat Completions API, and defines its `Format`."""

import time
from typing import Any

from adapters.llm.formats import format as f
from adapters.llm.formats.chat_deltas import CallFragments, ReasoningFragments
from adapters.llm.formats.chat_requests import (
    HINTS,
    read_call,
    read_request,
    write_assistant,
    write_call,
    write_request,
)
from adapters.llm.formats.format import Json, Piece
from domain.llm.messages import Stop, TextPart, Thought
from domain.llm.usage import Tokens

_STOPS: dict[Stop, str] = {
    "end": "stop",
    "tools": "tool_calls",
    "length": "length",
    "refusal": "content_filter",
}


class Reader(f.Reader):
    """The reader of a provider's answer in OpenAI's Chat Completions API."""

    def __init__(self) -> None:
        super().__init__()
        self._calls = CallFragments()
        self._reasoning = ReasoningFragments()

    def whole(self, answer: Json) -> list[Piece]:
        """Reads a whole answer as if it were a stream of one event."""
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
            self.tokens = self._read_usage(usage)
        text = ""
        for choice in data.get("choices") or ():
            text += self._read_delta(choice.get("delta") or {})
            if reason := choice.get("finish_reason"):
                self.stop = f.stop_named(reason, _STOPS) or "end"
        self.written += len(text)
        return [TextPart(text=text)] if text else []

    def _read_usage(self, usage: Json) -> Tokens:
        tokens = f.openai_tokens(usage, "prompt_tokens", "completion_tokens")
        if "gemini" not in str(self.model):
            return tokens
        # Gemini counts its thinking only in the total.
        output = f.count(usage, "total_tokens") - tokens.input
        return tokens.but(output=max(tokens.output, output))

    def _read_delta(self, delta: Json) -> str:
        """Returns a delta's text, and holds back its reasoning and its tool calls."""
        text = delta.get("content") or delta.get("refusal") or ""
        if not isinstance(text, str):
            text = "".join(part.get("text", "") for part in text)
        self.written += len(delta.get("reasoning") or delta.get("reasoning_content") or "")
        self._reasoning.add(delta)
        for call in delta.get("tool_calls") or ():
            self.written += self._calls.add(call)
        return text

    def rest(self) -> list[Piece]:
        calls = [read_call(call) for call in self._calls.whole()]
        if calls and self.stop == "end":
            self.stop = "tools"
        thought = self._reasoning.whole()
        return [Thought(api="chat", data=thought), *calls] if thought else [*calls]


class Writer(f.Writer):
    """The writer of an answer for an agent that speaks OpenAI's Chat Completions API."""

    def __init__(self, asked: Json, model: str) -> None:
        super().__init__(asked, model)
        self._head = {"id": f.new_id("chatcmpl-"), "created": int(time.time())}
        self._call_count = 0

    def whole(self, pieces: list[Piece], stop: Stop, tokens: Tokens) -> Json:
        choice = {
            "index": 0,
            "message": write_assistant(f.as_message(pieces)),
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
        call = {"index": self._call_count} | write_call(piece)
        self._call_count += 1
        return self._delta({"tool_calls": [call]})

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
        chunk = {**self._head, "object": "chat.completion.chunk", "model": self.model, **fields}
        return f.sse(chunk, named=False)


def wants_usage(asked: Json) -> bool:
    """Tells whether a request asks for the usage at the end of its stream."""
    options = asked.get("stream_options")
    return isinstance(options, dict) and bool(options.get("include_usage"))


def _usage(tokens: Tokens) -> Json:
    counts = {
        "prompt_tokens": tokens.input,
        "completion_tokens": tokens.output,
        "total_tokens": tokens.input + tokens.output,
    }
    return {**counts, "prompt_tokens_details": {"cached_tokens": tokens.cached}}


DONE = b"data: [DONE]\n\n"
FORMAT = f.Format(
    path="/chat/completions",
    limit_fields=("max_tokens", "max_completion_tokens"),
    hints=HINTS,
    read_request=read_request,
    write_request=write_request,
    reader=Reader,
    writer=Writer,
    error=f.openai_error,
)
