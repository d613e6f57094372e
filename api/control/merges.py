"""The routes of the merge queues."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import AwareDatetime

from api.app_state import TheService
from api.authentication import TheOperator
from api.bodies import openapi_body, read_model
from api.control.parameters import WaitSeconds
from api.errors import problem, route_class_rendering
from api.task_lookup import TaskByPrefix
from domain.merging.concerns import doubts_about
from domain.merging.entry import EntryState, QueueEntry
from domain.task.attention import note_on, verbs_for
from domain.task.model import Task
from domain.text import redact
from domain.values import Value
from domain.workflow_ids import merge_queue_of
from services import merge_queues
from services.merge_queues import MergeRequest
from services.principals import OPERATOR

router = APIRouter(prefix="/merges", route_class=route_class_rendering(problem))


class EntryView(Value):
    """A task's turn in a merge queue."""

    task: str
    alias: str
    title: str
    owner: str
    repo: str
    base: str
    position: int | None  # in its queue, from 1; null once it has ended
    state: EntryState
    reason: str | None
    needs_person: bool  # it stays queued until someone mends its base or its parent
    repairs: int
    can_rejoin: bool  # it was ejected, and its task could be queued as it is now
    doubts: tuple[str, ...]  # that a person accepts by queueing it again
    merged_commit: str | None
    joined_at: datetime
    ended_at: datetime | None


class Entries(Value):
    """Entries of the merge queues."""

    entries: list[EntryView]


class SkippedTask(Value):
    """A task that has the label, but could not be queued."""

    task: str
    alias: str
    title: str
    reason: str


class NewEntries(Entries):
    """The entries of a request, and the tasks that its label left out."""

    skipped: list[SkippedTask]


@router.post("", status_code=202, openapi_extra=openapi_body(MergeRequest))
async def queue_tasks(
    service: TheService, request: Request, caller: TheOperator = OPERATOR
) -> NewEntries:
    """Queues tasks, each after its unmerged ancestors. If one is refused, none is queued."""
    body = await read_model(request, service.config.limits, MergeRequest)
    queued = await merge_queues.enqueue(service, caller, body)
    positions = _positions(await service.store.merge_queues.open_entries())
    return NewEntries(
        entries=[_show(task, positions) for task in queued.tasks],
        skipped=[_show_skipped(task) for task in queued.skipped],
    )


@router.get("")
async def list_entries(
    service: TheService,
    wait: WaitSeconds = 0,
    since: Annotated[
        AwareDatetime | None, Query(description="Leave out the entries that ended before.")
    ] = None,
) -> Entries:
    """Lists the entries that ended within a day, and then the open ones.

    With `wait`, it answers once no entry is open, or when that many seconds are up.
    """
    tasks = await merge_queues.list_entries(
        service.store, service.caller, service.closing, wait, since
    )
    positions = _positions(tasks)
    return Entries(entries=[_show(task, positions) for task in tasks])


@router.delete("/{id}", status_code=204, response_class=Response)
async def remove_entry(
    task: TaskByPrefix, service: TheService, caller: TheOperator = OPERATOR
) -> None:
    """Takes a task out of its queue."""
    await merge_queues.dequeue(service.store, caller, task)


def _positions(tasks: Sequence[Task]) -> dict[str, int]:
    """Returns each open entry's place in its own queue, given all of them in order."""
    lengths: Counter[str | None] = Counter()
    positions = {}
    for task in tasks:
        if task.open_entry:
            lengths[merge_queue_of(task)] += 1
            positions[task.id] = lengths[merge_queue_of(task)]
    return positions


def _show(task: Task, positions: dict[str, int]) -> EntryView:
    entry = task.entry
    if not entry or (task.merged_commit and entry.state != "merged"):
        # The task was merged without the queue.
        at = task.merged_at or task.updated_at
        entry = QueueEntry(base=task.merged_into or "", state="merged", joined_at=at, ended_at=at)
    is_ejected = entry.state == "ejected"
    can_rejoin = is_ejected and "merge" in verbs_for(task, False, datetime.now(UTC))
    may_be_queued = can_rejoin or entry.needs_person
    return EntryView(
        **entry.model_dump(include={"base", "state", "reason", "joined_at", "ended_at"}),
        task=task.id,
        alias=task.alias,
        title=task.spec.title,
        owner=task.spec.owner,
        repo=redact(task.spec.repo),
        position=positions.get(task.id),
        needs_person=entry.needs_person,
        repairs=entry.rounds,
        can_rejoin=can_rejoin,
        doubts=doubts_about(task.receipt) if may_be_queued and task.receipt else (),
        merged_commit=_last_merged_commit(task) if entry.state == "merged" else None,
    )


def _last_merged_commit(task: Task) -> str | None:
    """Returns the commit of the task's latest merge, even if the task has been retried since."""
    earlier = task.earlier_merges[-1].commit if task.earlier_merges else None
    return task.merged_commit or earlier


def _show_skipped(task: Task) -> SkippedTask:
    reason = f"It is {task.state}. {note_on(task) or ''}".strip()
    return SkippedTask(task=task.id, alias=task.alias, title=task.spec.title, reason=reason)
