"""Joins the fragments of tool calls and of reasoning in a streamed chat completion."""

import json
from typing import Any

from adapters.llm.formats.format import Json

_TEXT_FIELDS = ("reasoning_content", "reasoning")  # DeepSeek's name, and that of most others
_TEXT_OF_DETAIL = {"reasoning.text": "text", "reasoning.summary": "summary"}


class CallFragments:
    """Tells parallel calls apart by `index` and `id`, or by their content where a server sends neither."""

    def __init__(self) -> None:
        self._calls: list[Json] = []
        self._latest: dict[Any, Json] = {}  # by index
        self._by_id: dict[tuple[Any, str], Json] = {}  # by index and id

    def add(self, fragment: Json) -> int:
        """Add a fragment to its call, and return the length of its arguments."""
        function = fragment.get("function") or {}
        name, more = function.get("name"), function.get("arguments") or ""
        if not isinstance(more, str):  # some local servers send an object
            more = json.dumps(more)
        index, call_id = fragment.get("index"), fragment.get("id")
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
        """Return the calls. An id that an earlier one has is left out, to be made anew."""
        ids = [call["id"] for call in self._calls]
        return [
            call | {"id": None} if call["id"] in ids[:at] else call
            for at, call in enumerate(self._calls)
        ]


def _starts_another(call: Json, name: str | None, more: str) -> bool:
    """Tell whether a fragment with no id begins a new call. Some servers repeat the name on each fragment."""
    current_name, so_far = call["function"]["name"], call["function"]["arguments"].strip()
    if not (name and current_name):
        return False
    if name != current_name:
        return True
    if call["id"] and not more.strip():  # this server would have sent a new id
        return False
    return (so_far.endswith("}") and _is_json(so_far)) if so_far else not more


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


class ReasoningFragments:
    """Collects the fields of an assistant's message that its provider wants back."""

    def __init__(self) -> None:
        self.are_whole = False  # the answer was not streamed, so no two details belong together
        self._texts: dict[str, list[str]] = {}
        self._details: list[Json] = []  # OpenRouter's
        self._extra: Json | None = None  # Gemini's signature on an answer with no tool call

    def add(self, delta: Json) -> None:
        for name in _TEXT_FIELDS:
            if isinstance(text := delta.get(name), str):
                self._texts.setdefault(name, []).append(text)
        for detail in delta.get("reasoning_details") or ():
            self._add_detail(detail)
        self._extra = delta.get("extra_content") or self._extra

    def whole(self) -> Json:
        fields: Json = {name: "".join(texts) for name, texts in self._texts.items()}
        fields |= {"reasoning_details": self._details, "extra_content": self._extra}
        return {
            name: value for name, value in fields.items() if value or name == "reasoning_content"
        }

    def _add_detail(self, detail: Json) -> None:
        """Continue the last detail if this is more of its text, or its signature, which ends it."""
        last = self._details[-1] if self._details and not self.are_whole else {}
        field = _TEXT_OF_DETAIL.get(detail.get("type", ""))
        is_same = all(last.get(name) == detail.get(name) for name in ("type", "index"))
        if not (field and is_same) or last.get("signature"):
            self._details.append(dict(detail))
            return
        text = (last.get(field) or "") + (detail.get(field) or "")
        last |= {name: value for name, value in detail.items() if value} | {field: text}
