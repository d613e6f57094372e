"""Puts tasks in their merge queues, takes them out, and lists the entries."""

import asyncio
from datetime import datetime
from functools import partial
from typing import NamedTuple, Protocol, Self

from pydantic import Field, StrictBool, model_validator

from adapters.dependencies import HasConfig, HasStore
from adapters.store.store import Store
from domain.errors import Refusal
from domain.merging.commands import Dequeue, Enqueue
from domain.receipts.receipt import Verdict
from domain.task.model import Task
from domain.values import Input, Name, Text
from services import rights
from services.principals import Principal, Teammate, name_of
from services.steering import steer
from services.task_lookup import find_by_prefix
from services.waiting import Deadline

_POLL_SECONDS = 0.1


class _Needs(HasConfig, HasStore, Protocol): ...


class MergeRequest(Input):
    """The tasks to land: by their ids, or all the accepted ones that have a label."""

    tasks: tuple[Name, ...] | None = Field(None, min_length=1, max_length=1000)
    label: Name | None = None
    repair: StrictBool = Field(True, description="Send what clashes back to its agent.")
    message: Text | None = Field(None, description="For each task's thread.")

    @model_validator(mode="after")
    def _has_tasks_or_label(self) -> Self:
        if (self.tasks is None) == (self.label is None):
            raise ValueError("give either `tasks` or `label`")
        return self


class Queued(NamedTuple):
    """The result of a request to land tasks."""

    tasks: list[Task]  # with the ancestors that had to be queued first
    skipped: list[Task]  # they have the label, and are not accepted


async def enqueue(resources: _Needs, principal: Principal, request: MergeRequest) -> Queued:
    """Queues all the tasks, or none. A refusal names the task that cannot be queued."""
    store = resources.store
    skipped: list[Task] = []
    tasks = [await find_by_prefix(store, principal, name) for name in request.tasks or ()]
    target = tasks[0].id if len(tasks) == 1 else request.label or "tasks"
    async with rights.refusals_audited(store, principal, "merge", target):
        rights.require_developer(principal)
        if request.label:
            tasks, skipped = await _with_label(store, principal, request.label)
        most_rounds = resources.config.orchestrator.max_repair_rounds if request.repair else 0
        command = Enqueue(most_rounds=most_rounds, reason=request.message)
        permit = partial(rights.require_may_merge, principal, request.message)
        task_ids = [task.id for task in tasks]
        queued = await store.merge_queues.add(task_ids, command, name_of(principal), permit)
    return Queued(queued, skipped)


async def dequeue(store: Store, principal: Principal, task: Task) -> Task:
    """Takes a task out of its queue. A repair that has begun goes on, and does not rejoin."""
    return await steer(store, principal, task, Dequeue())


async def list_entries(
    store: Store,
    principal: Principal,
    closing: asyncio.Event,
    wait: float = 0,
    since: datetime | None = None,
) -> list[Task]:
    """Returns the tasks with an ended entry and then those with an open one, each in order.

    It first waits for up to `wait` seconds until no entry is open.
    """
    queues = store.merge_queues
    repos = rights.visible_repos(principal)
    deadline = Deadline(wait, closing)
    while not deadline.has_passed and await queues.has_open(repos):
        await asyncio.sleep(_POLL_SECONDS)
    still_open = await queues.open_entries()
    ended = await queues.ended_lately(since)
    # An entry can end between the two reads.
    ended_ids = {task.id for task in ended}
    tasks = [*ended, *(task for task in still_open if task.id not in ended_ids)]
    return [task for task in tasks if rights.can_see(principal, task.spec.repo_id)]


async def _with_label(
    store: Store, principal: Principal, label: str
) -> tuple[list[Task], list[Task]]:
    """Returns the label's unmerged tasks that can be queued, and those that cannot.

    For a developer, only their own tasks count.
    """
    ready: dict[str, Task] = {}
    skipped: dict[str, Task] = {}
    for task in await store.merge_queues.labelled(label):
        is_empty = task.is_accepted and task.receipt and task.receipt.verdict is Verdict.NO_CHANGE
        is_anothers = isinstance(principal, Teammate) and task.spec.owner != principal.name
        if is_anothers or not rights.can_see(principal, task.spec.repo_id):
            continue
        if is_empty or task.merged_into or task.has_lost_its_race:
            continue
        is_ready = task.is_accepted or task.is_being_carried or task.open_entry
        has_unready_parent = task.follows_its_parent and task.spec.stack_on in skipped
        if is_ready and not has_unready_parent:
            ready[task.id] = task
        else:
            skipped[task.id] = task
    if not ready:
        raise Refusal(f"No accepted task with the label `{label}` is left to merge.")
    return list(ready.values()), list(skipped.values())
