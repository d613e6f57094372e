"""A task as the control API shows it."""

from collections.abc import Sequence
from datetime import datetime

from api.service import Service
from domain.llm.usage import Usage
from domain.receipts.receipt import Change, Check, Receipt
from domain.task.attention import verbs_for
from domain.task.model import Hold, Mode, PastAttempt, Stage, State, Task
from domain.text import redact
from domain.values import Value


class TaskView(Value):
    id: str
    alias: str
    title: str
    description: str | None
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
    verbs: list[str]  # those that its state allows, and that would do something
    attempt: int
    attempt_started_at: datetime | None
    retries: int
    attempts: tuple[PastAttempt, ...]
    error: str | None
    change: Change | None
    receipt: Receipt | None
    recheck: tuple[Check, ...]
    race: str | None
    delivered_commit: str | None
    merging: str | None
    merged_commit: str | None
    merge_error: str | None
    mode: Mode
    host: str | None
    hosts_away: list[str]  # why a queued task may be getting no slot
    issue_url: str | None
    pr_url: str | None
    review_count: int
    needs_person: str | None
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
    any_queued = service.config.hosts and any(task.state is State.QUEUED for task in tasks)
    problems = await service.resources.store.fleet.host_problems() if any_queued else {}
    return [
        _view(service, task, usage[task.id], [*filter(None, problems.values())]) for task in tasks
    ]


def _view(service: Service, task: Task, usage: Usage, hosts_away: list[str]) -> TaskView:
    usage = usage.but(cost_usd=None) if task.spec.login else usage
    has_forge = bool(service.config.forge_of(service.config.repo_of(task.spec)))
    fields = (
        dict(task.spec)
        | dict(task)
        | {
            "verbs": verbs_for(task, has_forge, task.updated_at),
            "attempt_started_at": task.current and task.attempt.started_at,
            "host": task.current and task.attempt.host,
            "hosts_away": hosts_away
            if (task.state, task.spec.mode) == (State.QUEUED, "ssh_cli")
            else [],
            "issue_url": task.spec.issue and task.spec.issue.url,
            "pr_url": task.pull and task.pull.url,
            "review_count": task.repairs.rounds,
            "needs_person": task.repairs.stuck if task.state is State.IN_REVIEW else None,
            "labels": task.labels,
            "description": task.notes.description,
            "repo": redact(task.spec.repo),
            "base": (task.base and task.base.branch) or task.spec.base,
            "unread_messages": task.told - task.heard,
            "base_branch": task.base and task.base.branch,
            "base_commit": task.base.commit if task.base else task.spec.base_commit,
            "setup": task.recipe.setup or None,
            "checks": task.recipe.checks or (() if task.base else task.recipe.checks),
        }
    )
    return TaskView(
        **fields, settled=task.settled, attempt=task.attempt_number, attempts=task.past, usage=usage
    )
