"""Writes server-sent events that fit in 64 KiB, the longest line that the Go SDK reads."""

import json
from typing import Any

from domain.text import clip, shorten

_LONGEST_EVENT = 64 * 1024
_LONGEST_NAME = 256
# JSON's escapes turn a character into 12 bytes at most, so a piece always fits in an event.
_PIECE_CHARACTERS = 5000
_NAME_FIELDS = ("id", "tool_name")
_PAYLOAD_FIELDS = ("input", "output", "error", "message")


def encode(kind: str, data: dict[str, Any]) -> list[bytes]:
    """Encodes one event. If it is too long, the model's text is split and anything else is cut."""
    # The model chooses these. They are always cut alike, so that a call's end matches its start.
    names = {field: shorten(data[field], _LONGEST_NAME) for field in _NAME_FIELDS if field in data}
    data = data | names
    event = _event(kind, data)
    if len(event) <= _LONGEST_EVENT:
        return [event]
    if kind == "text":
        return _split(data["text"])
    return [_cut(kind, data)]


def _split(text: str) -> list[bytes]:
    starts = range(0, len(text), _PIECE_CHARACTERS)
    return [_event("text", {"text": text[start : start + _PIECE_CHARACTERS]}) for start in starts]


def _cut(kind: str, data: dict[str, Any]) -> bytes:
    """Leaves out the middle of the event's longest field. No event has two long fields."""
    texts = {field: _as_text(data[field]) for field in _PAYLOAD_FIELDS if field in data}
    field = max(texts, key=lambda name: len(texts[name]))
    characters = _LONGEST_EVENT
    while True:
        kept = clip(texts[field], characters)
        # Clients expect `input` to be an object.
        value = {"text": kept} if field == "input" else kept
        event = _event(kind, data | {field: value, "truncated": True})
        if len(event) <= _LONGEST_EVENT:
            return event
        characters = characters * 9 // 10


def _as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _event(kind: str, data: dict[str, Any]) -> bytes:
    return f"event: {kind}\ndata: {json.dumps(data)}\n\n".encode()
