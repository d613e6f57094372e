"""A task as the control API shows it."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated
from urllib.parse import unquote

from fastapi import Depends, Path

from api.service import Service
from domain.receipt import Change, Receipt
from domain.task import Hold, PastAttempt, Stage, State, Task
from domain.text import redact
from domain.usage import Usage
from domain.values import Value


async def _name(name: Annotated[str, Path(alias="id", description="The task's id or alias.")]) -> str:
    return unquote(name)


TaskName = Annotated[str, Depends(_name)]


class TaskView(Value):
    id: str
    alias: str
    title: str
    state: State
    stage: Stage | None
    settled: bool
    waiting_for: str | None
    hold: Hold | None
    question: str | None
    unread_messages: int
    agent: str
    repo: str
    base: str | None
    base_branch: str | None
    base_commit: str | None
    branch: str
    setup: str | None
    checks: tuple[str, ...] | None
    priority: str | int
    labels: tuple[str, ...]
    depends_on: tuple[str, ...]
    timeout_seconds: float
    max_retries: int
    require_change: bool
    budget_usd: float | None
    budget_tokens: int | None
    login: bool
    attempt: int
    retries: int
    attempts: tuple[PastAttempt, ...]
    error: str | None
    change: Change | None
    receipt: Receipt | None
    delivered_commit: str | None
    merging: str | None
    merged_commit: str | None
    pr_url: str | None = None
    usage: Usage
    created_at: datetime
    updated_at: datetime
    ended_at: datetime | None


class TaskPage(Value):
    tasks: list[TaskView]
    next_cursor: str | None


async def show(service: Service, task: Task) -> TaskView:
    return (await show_all(service, [task]))[0]


async def show_all(service: Service, tasks: Sequence[Task]) -> list[TaskView]:
    usage = await service.resources.store.ledger.totals([task.id for task in tasks])
    return [_view(task, usage[task.id]) for task in tasks]


def _view(task: Task, usage: Usage) -> TaskView:
    usage = usage.but(cost_usd=None) if task.spec.login else usage
    fields = (
        dict(task.spec)
        | dict(task)
        | {
            "repo": redact(task.spec.repo),
            "base": (task.base and task.base.branch) or task.spec.base,
            "unread_messages": task.told - task.heard,
            "base_branch": task.base and task.base.branch,
            "base_commit": task.base.commit if task.base else task.spec.base_commit,
            "setup": task.recipe.setup or None,
            "checks": task.recipe.checks or (() if task.base else task.recipe.checks),
        }
    )
    return TaskView(**fields, settled=task.settled, attempt=task.attempt_number, attempts=task.past, usage=usage)
