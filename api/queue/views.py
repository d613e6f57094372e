"""Shows tasks in the queue contract's words."""

import secrets
from datetime import UTC, datetime
from typing import Literal

from pydantic import ConfigDict, Field
from pydantic.alias_generators import to_camel

from domain.task.model import Task
from domain.task.states import Stage, State
from domain.values import Value

_Priority = Literal["low", "normal", "high"]
Status = Literal["pending", "running", "completed", "failed", "cancelled"]

STATUSES: dict[State, Status] = {
    **dict.fromkeys((State.WAITING, State.QUEUED), "pending"),
    **dict.fromkeys((State.ASSIGNED, State.RUNNING, State.VERIFYING), "running"),
    **dict.fromkeys((State.IN_REVIEW, State.COMPLETED), "completed"),
    **dict.fromkeys((State.FAILED, State.LOST), "failed"),
    **dict.fromkeys((State.STOPPED, State.INTERRUPTED, State.ABORTED), "cancelled"),
}
# The percentage and the message by which each stage is reported.
STAGES = {
    Stage.PREPARE: (10, "Preparing the clone"),
    Stage.RUN: (30, "The agent is working"),
    Stage.COLLECT: (70, "Collecting its work"),
    Stage.VERIFY: (80, "Checking the commit"),
    Stage.DELIVER: (90, "Delivering the branch"),
}


def format_time(at: datetime | None = None) -> str:
    """Formats a time, by default the present, as JavaScript's `toISOString` does."""
    return (at or datetime.now(UTC)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class CamelCaseModel(Value):
    """A model whose fields are in camelCase on the wire."""

    model_config = ConfigDict(
        alias_generator=to_camel, validate_by_name=True, serialize_by_alias=True
    )


class Answer(CamelCaseModel):
    """The fields that every response of this contract has."""

    success: bool = True
    request_id: str = Field(default_factory=lambda: f"req-{secrets.token_hex(6)}")
    timestamp: str = Field(default_factory=format_time)


class Result(CamelCaseModel):
    """What a completed task produced."""

    files_created: list[str]
    summary: str
    branch: str
    verdict: str | None
    pr_url: str | None


class QueueTask(CamelCaseModel):
    """A task. `progress` is a percentage, and `duration` is in milliseconds."""

    task_id: str
    status: Status
    progress: int
    priority: _Priority
    start_time: str
    end_time: str | None
    duration: int | None


def show(task: Task) -> QueueTask:
    """Returns the task's view."""
    return QueueTask(
        task_id=task.id,
        status=STATUSES[task.state],
        progress=progress_of(task),
        priority=_priority_of(task),
        start_time=format_time(task.created_at),
        end_time=format_time(task.rested_at) if task.rested_at else None,
        duration=task.milliseconds,
    )


def progress_of(task: Task) -> int:
    """Returns the task's progress in percent. A task that ended badly keeps what it had reached."""
    match STATUSES[task.state]:
        case "completed":
            return 100
        case "running" if task.stage in STAGES:
            stage = task.stage
        case "failed" | "cancelled" if task.current:
            stage = _last_stage_reached(task)
        case _:
            return 0
    percent, _ = STAGES[stage]
    return percent


def result_of(task: Task) -> Result:
    """Returns what the task produced. Every file that it added or changed counts as created."""
    pr_url = task.pull.url if task.pull else None
    receipt = task.receipt
    if not receipt:
        return Result(files_created=[], summary="", branch=task.branch, verdict=None, pr_url=pr_url)
    deleted = set(receipt.deleted)
    return Result(
        files_created=[path for path in receipt.files if path not in deleted],
        summary=receipt.summary,
        branch=task.branch,
        verdict=receipt.verdict,
        pr_url=pr_url,
    )


def _priority_of(task: Task) -> _Priority:
    if task.spec.rank < 0:
        return "low"
    return "high" if task.spec.rank > 0 else "normal"


def _last_stage_reached(task: Task) -> Stage:
    if task.receipt:
        return Stage.VERIFY
    return Stage.RUN if task.attempt.turn else Stage.PREPARE
