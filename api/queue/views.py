"""Tasks in this contract's words."""

import secrets
from datetime import UTC, datetime
from typing import Literal

from pydantic import ConfigDict, Field
from pydantic.alias_generators import to_camel

from domain.task.model import Stage, State, Task
from domain.values import Value

Status = Literal["pending", "running", "completed", "failed", "cancelled"]

STATUSES: dict[State, Status] = {
    **dict.fromkeys((State.WAITING, State.QUEUED), "pending"),
    **dict.fromkeys((State.ASSIGNED, State.RUNNING, State.VERIFYING), "running"),
    **dict.fromkeys((State.IN_REVIEW, State.COMPLETED), "completed"),
    **dict.fromkeys((State.FAILED, State.LOST), "failed"),
    **dict.fromkeys((State.STOPPED, State.INTERRUPTED, State.ABORTED), "cancelled"),
}
STAGES = {
    Stage.PREPARE: (10, "Preparing the clone"),
    Stage.RUN: (30, "The agent is working"),
    Stage.COLLECT: (70, "Collecting its work"),
    Stage.VERIFY: (80, "Checking the commit"),
    Stage.DELIVER: (90, "Delivering the branch"),
}


def moment(at: datetime | None = None) -> str:
    return (at or datetime.now(UTC)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Wire(Value):
    model_config = ConfigDict(
        alias_generator=to_camel, validate_by_name=True, serialize_by_alias=True
    )


class Answer(Wire):
    success: bool = True
    request_id: str = Field(default_factory=lambda: f"req-{secrets.token_hex(6)}")
    timestamp: str = Field(default_factory=moment)


class Result(Wire):
    files_created: list[str]
    summary: str
    branch: str
    verdict: str | None
    pr_url: str | None


class QueueTask(Wire):
    task_id: str
    status: Status
    progress: int
    priority: Literal["low", "normal", "high"]
    start_time: str
    end_time: str | None
    duration: int | None


def show(task: Task) -> QueueTask:
    rank = task.spec.rank
    return QueueTask(
        task_id=task.id,
        status=STATUSES[task.state],
        progress=progress_of(task),
        priority="low" if rank < 0 else "high" if rank > 0 else "normal",
        start_time=moment(task.created_at),
        end_time=task.rested_at and moment(task.rested_at),
        duration=task.milliseconds,
    )


def progress_of(task: Task) -> int:
    """A task that ended badly keeps the figure that it had reached."""
    match STATUSES[task.state]:
        case "completed":
            return 100
        case "running" if task.stage in STAGES:
            return STAGES[task.stage][0]
        case "failed" | "cancelled" if task.current:
            return STAGES[
                Stage.VERIFY if task.receipt else Stage.RUN if task.attempt.turn else Stage.PREPARE
            ][0]
    return 0


def result_of(task: Task) -> Result:
    receipt = task.receipt
    deleted = set(receipt.deleted if receipt else ())
    return Result(
        files_created=[path for path in receipt.files if path not in deleted] if receipt else [],
        summary=receipt.summary if receipt else "",
        branch=task.branch,
        verdict=receipt and receipt.verdict,
        pr_url=task.pull and task.pull.url,
    )
