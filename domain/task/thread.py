"""A task's thread: who said what, in one form for every harness."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

from domain.task.model import Stage, Task
from domain.text import clip, plain, redact, shorten
from domain.values import Value

Role = Literal["user", "assistant", "tool", "system"]

_LONGEST_ENTRY = 16_000
_RECAP_ENTRY, _RECAP = 1500, 30_000
_LONGEST_NAME = 100  # of a tool or an argument
_MOST_ARGUMENTS = 30
_DEEPEST_INPUT = 20


class ToolUse(Value):
    name: str
    input: dict[str, Any]


class Entry(Value):
    role: Role
    text: str
    id: int = 0
    attempt: int = 0
    at: datetime | None = None
    tool: ToolUse | None = None


def entry(role: Role, text: str) -> Entry:
    """The log has the agent's words whole. The thread holds what is fit to store and show."""
    return Entry(role=role, text=clip(_masked(text), _LONGEST_ENTRY))


def tool_entry(text: str, name: str, arguments: Mapping[str, Any]) -> Entry:
    """Makes the entry for a tool call. Its arguments are masked like its text, and share as much room."""
    kept = list(arguments.items())[:_MOST_ARGUMENTS]
    given = {
        _short_name(key): _cut(_masked_json(value, _DEEPEST_INPUT), _LONGEST_ENTRY // len(kept))
        for key, value in kept
    }
    return entry("tool", text).but(tool=ToolUse(name=_short_name(name), input=given))


def _masked(text: str) -> str:
    return plain(redact(text.encode(errors="replace").decode()))


def _short_name(name: str) -> str:
    return shorten(_masked(name), _LONGEST_NAME)


def _masked_json(value: Any, levels: int) -> Any:
    """Masks every string in a JSON value, and leaves out what is nested deeper than `levels`."""
    match value:
        case str():
            return _masked(value)
        case dict() | list() if levels == 0:
            return "…"
        case dict():
            return {_masked(key): _masked_json(item, levels - 1) for key, item in value.items()}
        case list():
            return [_masked_json(item, levels - 1) for item in value]
    return value


def _cut(value: Any, room: int) -> Any:
    """Returns the value if it fits, and otherwise the start of its text."""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return value if len(text) <= room else shorten(text, room)


def entries_for(before: Task, after: Task) -> dict[str, Entry]:
    """What a change of the task adds to its thread, by key."""
    news = []
    if after.question and after.question != before.question:
        news.append(entry("assistant", after.question))
    if after.stage is Stage.CLEAN and before.stage not in (Stage.CLEAN, None):
        why = (
            after.hold.reason
            if after.hold
            else after.error or (after.receipt and f"Verdict: {after.receipt.verdict}.")
        )
        news.append(
            entry(
                "system",
                f"Attempt {after.attempt_number} ended, and the task is {after.state}. {why or ''}".strip(),
            )
        )
    return {f"change/{after.version}/{number}": one for number, one in enumerate(news)}


def recap(entries: Sequence[Entry]) -> str:
    """For an agent that has lost its own memory of the task: the latest of what it said and did."""
    lines = [
        f"[{one.role}] {clip(one.text, _RECAP_ENTRY)}" for one in entries if one.role != "system"
    ]
    text = "\n".join(lines)
    return text if len(text) <= _RECAP else "…" + text[-_RECAP:]
