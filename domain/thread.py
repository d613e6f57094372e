"""A task's thread: who said what, in one form for every harness."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from domain.task import Stage, Task
from domain.text import clip, plain, redact
from domain.values import Value

Role = Literal["user", "assistant", "tool", "system"]

_LONGEST_ENTRY = 16_000
_RECAP_ENTRY, _RECAP = 1500, 30_000


class Entry(Value):
    role: Role
    text: str
    id: int = 0
    attempt: int = 0
    at: datetime | None = None


def entry(role: Role, text: str) -> Entry:
    """The log has the agent's words whole. The thread holds what is fit to store and show."""
    return Entry(role=role, text=clip(plain(redact(text.encode(errors="replace").decode())), _LONGEST_ENTRY))


def entries_for(before: Task, after: Task) -> dict[str, Entry]:
    """What a change of the task adds to its thread, by key."""
    news = []
    if after.question and after.question != before.question:
        news.append(entry("assistant", after.question))
    if after.stage is Stage.CLEAN and before.stage not in (Stage.CLEAN, None):
        why = (
            after.hold.reason if after.hold else after.error or (after.receipt and f"Verdict: {after.receipt.verdict}.")
        )
        news.append(
            entry("system", f"Attempt {after.attempt_number} ended, and the task is {after.state}. {why or ''}".strip())
        )
    return {f"change/{after.version}/{number}": one for number, one in enumerate(news)}


def recap(entries: Sequence[Entry]) -> str:
    """For an agent that has lost its own memory of the task: the latest of what it said and did."""
    lines = [f"[{one.role}] {clip(one.text, _RECAP_ENTRY)}" for one in entries if one.role != "system"]
    text = "\n".join(lines)
    return text if len(text) <= _RECAP else "…" + text[-_RECAP:]
