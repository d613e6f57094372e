"""Tasks and messages in this contract's words."""

import hashlib
import uuid
from datetime import datetime
from typing import Any, Literal, get_args

from domain.task.model import PriorityName, State, Task
from domain.task.thread import Entry, Role
from domain.text import redact
from domain.values import Value

Status = Literal["running", "stopped", "interrupted", "aborted", "failed", "completed"]

STATUSES: dict[State, Status] = {
    **dict.fromkeys(State, "running"),
    **dict.fromkeys((State.IN_REVIEW, State.COMPLETED), "completed"),
    **dict.fromkeys((State.FAILED, State.LOST), "failed"),
    State.STOPPED: "stopped",
    State.INTERRUPTED: "interrupted",
    State.ABORTED: "aborted",
}


class ThreadsTask(Value):
    """What is None is left out."""

    id: str
    thread_id: str
    status: Status
    started: datetime
    log_file: str
    title: str
    prompt: str = ""
    description: str | None = None
    tags: tuple[str, ...] | None = None
    priority: str | None = None
    repo: str
    branch: str
    pr_url: str | None = None


class Message(Value):
    id: str
    task_id: str
    type: Role
    content: str
    timestamp: datetime | None
    metadata: dict[str, Any] | None


def show(task: Task, prompt: str = "") -> ThreadsTask:
    spec, notes, seed = (
        task.spec,
        task.notes,
        f"{task.alias}/{task.created_at.timestamp()}".encode(),
    )
    has_priority = spec.rank and spec.priority in get_args(PriorityName)
    return ThreadsTask(
        id=task.alias,
        thread_id=f"T-{uuid.UUID(bytes=hashlib.sha256(seed).digest()[:16], version=4)}",
        status=STATUSES[task.state],
        started=task.created_at,
        log_file=f"logs/{task.alias}.log",
        title=spec.title,
        prompt=prompt,
        description=notes.description or None,
        tags=(spec.labels if notes.tags is None else notes.tags) or None,
        priority=(str(spec.priority) if notes.priority is None and has_priority else notes.priority)
        or None,
        repo=redact(spec.repo),
        branch=task.branch,
        pr_url=task.pull and task.pull.url,
    )


def show_entry(task: Task, entry: Entry) -> Message:
    metadata = _metadata(entry)
    facts = {"task_id": task.alias, "content": entry.text}
    return Message(
        id=f"msg-{entry.id:08x}", type=entry.role, timestamp=entry.at, metadata=metadata, **facts
    )


def _metadata(entry: Entry) -> dict[str, Any] | None:
    if entry.tool:
        call = {"type": "tool_use", "tool_name": entry.tool.name, "input": entry.tool.input}
        return {"attempt": entry.attempt, **call}
    return {"attempt": entry.attempt} if entry.role in ("assistant", "tool") else None


def heading(task: Task, prompt: Entry) -> Message:
    """The first system message, in which this contract's web client looks for the title. It follows the prompt."""
    title = prompt.but(role="system", text=f"Thread: {task.spec.title}")
    return show_entry(task, title).but(id=f"msg-{task.alias}-title")
