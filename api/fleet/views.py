"""Tasks and members in this contract's words."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal

from api.service import Service
from domain.fleet import Member, MemberStatus, needs
from domain.forge.comment_text import pull_title
from domain.task.model import LOCAL, Mode, PriorityName, State, Task
from domain.values import Value

Status = Literal[
    "created",
    "assigned",
    "running",
    "review_pending",
    "completed",
    "failed",
    "agent_lost",
    "cancelled",
]

STATUSES: dict[State, Status] = {
    State.WAITING: "created",
    State.QUEUED: "created",
    State.ASSIGNED: "assigned",
    State.RUNNING: "running",
    State.VERIFYING: "running",
    State.IN_REVIEW: "review_pending",
    State.COMPLETED: "completed",
    State.FAILED: "failed",
    State.LOST: "agent_lost",
    State.STOPPED: "cancelled",
    State.INTERRUPTED: "cancelled",
    State.ABORTED: "cancelled",
}


class FleetAgent(Value):
    agent_id: str
    agent_type: str
    hostname: str
    capabilities: tuple[str, ...]
    max_concurrency: int
    current_tasks: int
    status: MemberStatus
    last_heartbeat_at: datetime
    registered_at: datetime
    metadata: dict[str, Any]


class FleetTask(Value):
    task_id: str
    source: str
    task_type: str
    priority: PriorityName
    status: Status
    execution_mode: Mode
    assigned_agent_id: str | None
    assigned_host: str | None
    requirements: str
    labels: tuple[str, ...]
    branch_name: str
    pr_title: str
    created_at: datetime
    assigned_at: datetime | None
    started_at: datetime | None
    completed_at: datetime | None
    last_activity_at: datetime | None
    retry_count: int
    max_retries: int
    review_count: int
    timeout_seconds: int


def show_member(member: Member, current_tasks: int) -> FleetAgent:
    names = {"agent_id": member.id, "agent_type": member.kind, "last_heartbeat_at": member.seen_at}
    return FleetAgent.model_validate(dict(member) | names | {"current_tasks": current_tasks})


def status_of(task: Task) -> Status:
    awaits_its_retry = task.retried_at and not (
        task.current and task.attempt.started_at >= task.retried_at
    )
    return "assigned" if awaits_its_retry and not task.state.at_rest else STATUSES[task.state]


def assignee_of(task: Task) -> tuple[str | None, str | None]:
    """The agent and its host. A task that is queued again has neither."""
    if not task.current or task.state in (State.WAITING, State.QUEUED):
        return None, None
    if claimant := task.attempt.claimant:
        return claimant.member, claimant.hostname
    return task.spec.agent, task.attempt.host.partition("/")[2] or LOCAL


async def show(service: Service, task: Task) -> FleetTask:
    return (await show_all(service, [task]))[0]


async def show_all(service: Service, tasks: Sequence[Task]) -> list[FleetTask]:
    """A member has only `requirements` to learn from why it has a task again."""
    texts = await service.tasks.prompts(tasks)
    for task in tasks:
        if task.told or task.feedback:
            texts[task.id] = (
                await service.tasks.briefing(task.but(heard=task.told) if not task.stage else task)
            ).whole
    return [_view(task, texts[task.id]) for task in tasks]


def _view(task: Task, requirements: str) -> FleetTask:
    spec, rank, (agent, host) = task.spec, task.spec.rank, assignee_of(task)
    return FleetTask(
        task_id=task.id,
        source=f"{spec.issue.source if spec.issue else 'shiftboss'}:{task.id}",
        task_type=next(iter(needs(spec.labels)), "code"),
        priority="low"
        if rank < 0
        else "normal"
        if rank == 0
        else "high"
        if rank < 20
        else "urgent",
        status=status_of(task),
        execution_mode=spec.mode,
        assigned_agent_id=agent,
        assigned_host=host,
        requirements=requirements,
        labels=spec.labels,
        branch_name=task.branch,
        pr_title=pull_title(task),
        created_at=task.created_at,
        assigned_at=task.attempt.started_at if agent else None,
        started_at=task.attempt.running_since if agent else None,
        completed_at=task.ended_at,
        last_activity_at=task.active_at,
        retry_count=task.earlier_retries + task.retries,
        max_retries=spec.max_retries,
        review_count=task.repairs.rounds,
        timeout_seconds=max(1, round(spec.timeout_seconds)),
    )
