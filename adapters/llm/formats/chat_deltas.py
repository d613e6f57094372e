"""Joins the fragments of tool calls and of reasoning in a streamed chat completion."""

import json
from typing import Any

from adapters.llm.formats.format import Json

_TEXT_FIELDS = ("reasoning_content", "reasoning")  # DeepSeek's name, and that of most others
_TEXT_OF_DETAIL = {"reasoning.text": "text", "reasoning.summary": "summary"}


class CallFragments:
    """The tool calls of a stream, as far as they have come.

    Parallel calls are told apart by `index` and `id`, or by content if a server sends neither.
    """

    def __init__(self) -> None:
        self._calls: list[Json] = []
        self._latest: dict[Any, Json] = {}  # by index
        self._by_id: dict[tuple[Any, str], Json] = {}  # by index and id

    def add(self, fragment: Json) -> int:
        """Adds a fragment to its call, and returns the length of the fragment's arguments."""
        function = fragment.get("function") or {}
        name = function.get("name")
        more = function.get("arguments") or ""
        if not isinstance(more, str):  # some local servers send an object
            more = json.dumps(more)
        index = fragment.get("index")
        call_id = fragment.get("id")
        call = self._by_id.get((index, call_id)) if call_id else self._latest.get(index)
        if call is None or (not call_id and _starts_another(call, name, more)):
            call = {"id": call_id, "function": {"name": "", "arguments": ""}}
            self._calls.append(call)
        self._latest[index] = call
        if call_id:
            self._by_id[index, call_id] = call
        if fragment.get("extra_content") is not None:
            call["extra_content"] = fragment["extra_content"]
        call["function"]["name"] = name or call["function"]["name"]
        call["function"]["arguments"] += more
        return len(more)

    def whole(self) -> list[Json]:
        """Returns the calls. An id that an earlier call has is left out, to be made anew."""
        ids = [call["id"] for call in self._calls]
        return [
            call | {"id": None} if call["id"] in ids[:position] else call
            for position, call in enumerate(self._calls)
        ]


def _starts_another(call: Json, name: str | None, more: str) -> bool:
    """Tells whether a fragment with no id begins a new call.

    A name alone does not show that, since some servers repeat the name on each fragment.
    """
    current_name = call["function"]["name"]
    so_far = call["function"]["arguments"].strip()
    if not (name and current_name):
        return False
    if name != current_name:
        return True
    if call["id"] and not more.strip():  # this server would have sent a new id
        return False
    if not so_far:
        return not more
    return so_far.endswith("}") and _is_json(so_far)


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


class ReasoningFragments:
    """The fields of an assistant's message that hold reasoning, which its provider wants back."""

    def __init__(self) -> None:
        self.are_whole = False  # the answer was not streamed, so no two details belong together
        self._texts: dict[str, list[str]] = {}
        self._details: list[Json] = []  # OpenRouter's
        self._extra: Json | None = None  # Gemini's signature on an answer with no tool call

    def add(self, delta: Json) -> None:
        """Takes the reasoning from one delta."""
        for name in _TEXT_FIELDS:
            if isinstance(text := delta.get(name), str):
                self._texts.setdefault(name, []).append(text)
        for detail in delta.get("reasoning_details") or ():
            self._add_detail(detail)
        self._extra = delta.get("extra_content") or self._extra

    def whole(self) -> Json:
        """Returns the joined fields. `reasoning_content` is kept even when it is empty."""
        fields: Json = {name: "".join(texts) for name, texts in self._texts.items()}
        fields |= {"reasoning_details": self._details, "extra_content": self._extra}
        return {
            name: value for name, value in fields.items() if value or name == "reasoning_content"
        }

    def _add_detail(self, detail: Json) -> None:
        """Starts a detail, or adds more text or the closing signature to the last detail."""
        last = self._details[-1] if self._details and not self.are_whole else {}
        field = _TEXT_OF_DETAIL.get(detail.get("type", ""))
        is_same = all(last.get(name) == detail.get(name) for name in ("type", "index"))
        if not (field and is_same) or last.get("signature"):
            self._details.append(dict(detail))
            return
        text = (last.get(field) or "") + (detail.get(field) or "")
        last |= {name: value for name, value in detail.items() if value} | {field: text}
