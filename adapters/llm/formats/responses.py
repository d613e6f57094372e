"""Reads and writes the answers of OpenAI's Responses API, and defines its `Format`."""

import json
import time
from typing import Any

from adapters.llm.formats import format as f
from adapters.llm.formats import responses_tools
from adapters.llm.formats.format import Json, Piece
from adapters.llm.formats.responses_requests import HINTS, output_text, read_request, write_request
from domain.llm.messages import Stop, TextPart, Thought, ToolCall
from domain.llm.usage import Tokens

_INCOMPLETE_REASONS: dict[Stop, str] = {"length": "max_output_tokens", "refusal": "content_filter"}
_TEXT_FIELDS = {"input_text": "text", "output_text": "text", "refusal": "refusal"}
_ARGUMENT_EVENTS = {"input": "custom_tool_call_input", "arguments": "function_call_arguments"}


class Reader(f.Reader):
    """The reader of a provider's answer in OpenAI's Responses API."""

    def __init__(self) -> None:
        super().__init__()
        self._has_streamed_text = False  # of the current item
        self._has_calls = False
        self._has_items = False

    def whole(self, answer: Json) -> list[Piece]:
        self.written = len(json.dumps(answer["output"]))
        return self._end(answer)

    def event(self, data: Json) -> list[Piece]:
        delta = data.get("delta")
        if isinstance(delta, str):
            self.written += len(delta)
        match data.get("type"):
            case "response.created":
                self.model = data["response"].get("model")
            case "response.output_text.delta" | "response.refusal.delta":
                self._has_streamed_text = True
                return [TextPart(text=data["delta"])]
            case "response.output_item.done":
                return self._read_item(data["item"])
            case "response.completed" | "response.incomplete" | "response.failed":
                return self._end(data["response"])
            case "error":
                self.failed(data.get("error") or data)
        return []

    def _read_item(self, item: Json) -> list[Piece]:
        """Reads a finished output item, without the text that has already come in deltas."""
        self._has_items = True
        fields = f.without_none(id=item.get("id"), phase=item.get("phase"))
        if item["type"] == "function_call":
            self._has_calls = True
            return [responses_tools.read_call(item).but(provider_fields=fields)]
        # With neither field, the item is only a reference to something that was not stored.
        if item["type"] == "reasoning" and (item.get("encrypted_content") or item.get("content")):
            return [Thought(api="responses", data=f.without_none(**item))]
        if item["type"] != "message":
            return []
        text = "" if self._has_streamed_text else _text_of(item["content"])
        self._has_streamed_text = False
        return [TextPart(text=text, provider_fields=fields)]

    def _end(self, response: Json) -> list[Piece]:
        """Reads the finished response, and returns its items if none came as events."""
        self.model = response.get("model") or self.model
        if usage := response.get("usage"):
            self.tokens = f.openai_tokens(usage, "input_tokens", "output_tokens")
        if error := response.get("error"):
            self.failed(error)
        elif response.get("status") == "failed" and not self.error:
            self.failed("it gave no reason.")
        pieces: list[Piece] = []
        if not self._has_items:
            for item in response.get("output") or ():
                pieces += self._read_item(item)
        reason = (response.get("incomplete_details") or {}).get("reason")
        usual_stop: Stop = "tools" if self._has_calls else "end"
        self.stop = f.stop_named(reason, _INCOMPLETE_REASONS) or usual_stop
        return pieces


def _text_of(content: str | list[Json]) -> str:
    """Returns the text of an answer's message. Parts of any other kind are passed over."""
    if isinstance(content, str):
        return content
    parts = (part for part in content if part["type"] in _TEXT_FIELDS)
    return "".join(part[_TEXT_FIELDS[part["type"]]] for part in parts)


class Writer(f.Writer):
    """The writer of an answer for an agent that speaks OpenAI's Responses API."""

    def __init__(self, asked: Json, model: str) -> None:
        super().__init__(asked, model)
        self._id = f.new_id("resp_")
        self._created = int(time.time())
        self._sequence = 0  # the number of the next event
        self._items: list[Json] = []  # the finished output items
        # The message that is being written.
        self._text: list[str] = []
        self._text_fields: Json = {}

    def whole(self, pieces: list[Piece], stop: Stop, tokens: Tokens) -> Json:
        for piece in pieces:
            self.piece(piece)
        self._end_text()
        usage = {
            "input_tokens": tokens.input,
            "output_tokens": tokens.output,
            "total_tokens": tokens.input + tokens.output,
            "input_tokens_details": {
                "cached_tokens": tokens.cached,
                "cache_write_tokens": tokens.cache_written,
            },
            "output_tokens_details": {"reasoning_tokens": 0},
        }
        if stop in _INCOMPLETE_REASONS:
            details = {"reason": _INCOMPLETE_REASONS[stop]}
            return self._response("incomplete", usage=usage, incomplete_details=details)
        return self._response("completed", usage=usage)

    def begin(self) -> bytes:
        response = self._response("in_progress")
        created = self._event("created", response=response)
        return created + self._event("in_progress", response=response)

    def piece(self, piece: Piece) -> bytes:
        if isinstance(piece, ToolCall):
            item = responses_tools.write_call(piece, responses_tools.declared(self.asked))
            return self._end_text() + self._call_events(item | (piece.provider_fields or {}))
        if isinstance(piece, Thought):
            return self._end_text() + self._whole_item(piece.data)
        events = b""
        if not self._text:
            self._text_fields = {"id": f.new_id("msg_")} | (piece.provider_fields or {})
            events = self._item_event("output_item.added", item=self._message("in_progress", []))
            events += self._text_event("content_part.added", part=output_text(""))
        self._text.append(piece.text)
        return events + self._text_event("output_text.delta", delta=piece.text, logprobs=[])

    def end(self, stop: Stop, tokens: Tokens) -> bytes:
        events = self._end_text()
        response = self.whole([], stop, tokens)
        return events + self._event(response["status"], response=response)

    def broken(self, message: str) -> bytes:
        return self._failed("server_error", message)

    def too_long(self, message: str) -> bytes:
        return self._failed(f.TOO_LONG, message)

    def _failed(self, code: str, message: str) -> bytes:
        """Returns an error as two events.

        The official client raises on the first, and Codex reads the second.
        """
        error = {"code": code, "message": message}
        event = {"type": "error", **error, "param": None, "error": error}
        first = f.sse(event | {"sequence_number": self._sequence})
        self._sequence += 1
        return first + self._event("failed", response=self._response("failed", error=error))

    def still_working(self) -> bytes:
        return self._event("in_progress", response=self._response("in_progress", output=[]))

    def _call_events(self, item: Json) -> bytes:
        """Returns the events of a tool call, whose arguments are one delta if they are text."""
        field = "input" if "input" in item else "arguments"
        arguments = item[field]
        if not isinstance(arguments, str):
            return self._whole_item(item)
        event = _ARGUMENT_EVENTS[field]
        events = self._item_event(
            "output_item.added", item=item | {field: "", "status": "in_progress"}
        )
        events += self._item_event(f"{event}.delta", item_id=item["id"], delta=arguments)
        events += self._item_event(f"{event}.done", item_id=item["id"], **{field: arguments})
        return events + self._finish_item(item)

    def _end_text(self) -> bytes:
        """Returns the events that finish the message that is being written, if there is one."""
        if not self._text:
            return b""
        part = output_text("".join(self._text))
        self._text = []
        events = self._text_event("output_text.done", text=part["text"], logprobs=[])
        events += self._text_event("content_part.done", part=part)
        return events + self._finish_item(self._message("completed", [part]))

    def _whole_item(self, item: Json) -> bytes:
        """Returns the events of an item that has no deltas."""
        return self._item_event("output_item.added", item=item) + self._finish_item(item)

    def _finish_item(self, item: Json) -> bytes:
        """Adds an item to the response, and returns the event that says so."""
        event = self._item_event("output_item.done", item=item)
        self._items.append(item)
        return event

    def _message(self, status: str, content: list[Json]) -> Json:
        return {
            **self._text_fields,
            "type": "message",
            "role": "assistant",
            "status": status,
            "content": content,
        }

    def _response(self, status: str, **fields: Any) -> Json:
        head = {
            "id": self._id,
            "object": "response",
            "created_at": self._created,
            "model": self.model,
            "status": status,
        }
        echo = {"tools": [], "tool_choice": "auto", "parallel_tool_calls": True}
        return {
            **head,
            **echo,
            "output": self._items,
            "error": None,
            "incomplete_details": None,
            **fields,
        }

    def _text_event(self, name: str, **fields: Any) -> bytes:
        return self._item_event(name, item_id=self._text_fields["id"], content_index=0, **fields)

    def _item_event(self, name: str, **fields: Any) -> bytes:
        return self._event(name, output_index=len(self._items), **fields)

    def _event(self, name: str, **fields: Any) -> bytes:
        """Returns the next event, with its sequence number."""
        event = f.sse({"type": f"response.{name}", "sequence_number": self._sequence, **fields})
        self._sequence += 1
        return event


FORMAT = f.Format(
    path="/responses",
    limit_fields=("max_output_tokens",),
    hints=HINTS,
    read_request=read_request,
    write_request=write_request,
    reader=Reader,
    writer=Writer,
    error=f.openai_error,
)
