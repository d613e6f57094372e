"""Renders tasks and members in the fleet contract's form."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from api.app_state import Service
from domain.fleet import Member, MemberStatus, Status, required_capabilities, status_of
from domain.forge.comment_text import pull_title
from domain.task.attempt import LOCAL
from domain.task.model import Task
from domain.task.spec import Mode, PriorityName
from domain.task.states import State
from domain.text import hide
from domain.values import Value


class FleetAgent(Value):
    """A member, which this contract calls an agent."""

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
    """A task as members and their operator see it."""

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
    """Renders a member."""
    return FleetAgent(
        agent_id=member.id,
        agent_type=member.kind,
        hostname=member.hostname,
        capabilities=member.capabilities,
        max_concurrency=member.max_concurrency,
        current_tasks=current_tasks,
        status=member.status,
        last_heartbeat_at=member.seen_at,
        registered_at=member.registered_at,
        metadata=member.metadata,
    )


def assignee_of(task: Task) -> tuple[str | None, str | None]:
    """Returns the task's agent and that agent's host. A task that is queued again has neither."""
    if not task.current or task.state in (State.WAITING, State.QUEUED):
        return None, None
    if claimant := task.attempt.claimant:
        return claimant.member, claimant.hostname
    return task.spec.agent, task.attempt.host.partition("/")[2] or LOCAL


async def show(service: Service, task: Task, masked: bool = True) -> FleetTask:
    """Renders one task. Only the member that takes it needs a prompt that is not masked."""
    return (await show_all(service, [task], masked))[0]


async def show_all(service: Service, tasks: Sequence[Task], masked: bool = True) -> list[FleetTask]:
    """Renders tasks.

    A member has only `requirements` to learn from why it has a task again, so that field holds
    any feedback and messages as well as the prompt.
    """
    requirements = await service.tasks.prompts(tasks)
    for task in tasks:
        if task.told or task.feedback:
            # Between attempts, show all the messages that the next attempt will start with.
            briefed = task if task.stage else task.but(heard=task.told)
            briefing = await service.tasks.briefing(briefed)
            requirements[task.id] = briefing.whole
        if masked:
            secrets = service.config.secrets_of(task.spec)
            requirements[task.id] = hide(requirements[task.id], secrets)
    return [_view(task, requirements[task.id]) for task in tasks]


def _priority_name(rank: int) -> PriorityName:
    if rank < 0:
        return "low"
    if rank == 0:
        return "normal"
    return "high" if rank < 20 else "urgent"


def _view(task: Task, requirements: str) -> FleetTask:
    spec = task.spec
    agent, host = assignee_of(task)
    source = spec.issue.source if spec.issue else "shiftboss"
    return FleetTask(
        task_id=task.id,
        source=f"{source}:{task.id}",
        task_type=next(iter(required_capabilities(spec.labels)), "code"),
        priority=_priority_name(spec.rank),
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
