"""One write to tasks, with all that follows from it: slots, dependants and the outbox."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from adapters.store import counters, task_rows
from adapters.store.schema import dependencies, hosts, outbox, slots, tasks
from adapters.store.task_queue import next_in_line
from adapters.store.thread import add_entries
from domain.fleet import Lane, covers
from domain.task import state_machine
from domain.task.commands import (
    Assign,
    Command,
    CommandWithMessage,
    DependencyFailed,
    Verified,
    WaitOver,
)
from domain.task.model import State, Task
from domain.task.thread import entries_for

_FREE_SLOTS = (  # of each host, and the host with the most comes first
    select(slots.c.host, func.min(slots.c.number).label("number"), hosts.c.capabilities)
    .outerjoin(hosts, hosts.c.name == slots.c.host)
    .where(slots.c.task_id.is_(None))
    .group_by(slots.c.host, hosts.c.capabilities)
    .order_by(func.count().desc(), slots.c.host)
)
_TAKE_SLOT = update(slots).where(
    slots.c.host == bindparam("on"), slots.c.number == bindparam("slot")
)
_ON_HOST = (
    select(func.count()).select_from(slots).where(slots.c.host == bindparam("on")).correlate(None)
)
_DROP_SURPLUS_SLOT = delete(slots).where(
    slots.c.task_id == bindparam("holder"), slots.c.capacity < _ON_HOST.scalar_subquery()
)
_FREE_ITS_SLOT = update(slots).where(slots.c.task_id == bindparam("holder")).values(task_id=None)
_WAITING_DEPENDANTS = (
    select(tasks.c.id)
    .join(dependencies, dependencies.c.task_id == tasks.c.id)
    .where(dependencies.c.needs == bindparam("needed"), tasks.c.state == State.WAITING)
)
_UNMET_DEPENDENCIES = (
    select(tasks.c.id, tasks.c.state)
    .join(dependencies, dependencies.c.needs == tasks.c.id)
    .where(dependencies.c.task_id == bindparam("dependant"), tasks.c.state != State.COMPLETED)
)
_POST = insert(outbox)


class Transaction:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.changed: dict[str, Task] = {}
        self.to_wake: set[str] = set()
        self.for_forge: set[str] = set()  # the tasks whose issue or pull request needs a look

    def apply(self, task: Task, command: Command, key: str | None = None) -> Task:
        after = state_machine.apply(task, command, datetime.now(UTC))
        task_rows.save(self.connection, task, after, command.kind, key)
        self.changed[after.id] = after
        _count(self.connection, task, after, command)
        if isinstance(command, CommandWithMessage) and command.message:
            task_rows.add_message(self.connection, after, command.message)
        add_entries(self.connection, after, entries_for(task, after))
        if after.state.ended and not task.state.ended:
            self.to_wake.update(self.connection.scalars(_WAITING_DEPENDANTS, {"needed": task.id}))
        if (after.spec.issue or after.pull) and (after.state, after.settled) != (
            task.state,
            task.settled,
        ):
            self.for_forge.add(task.id)
        if task.host and not after.host:
            self.connection.execute(_DROP_SURPLUS_SLOT, {"holder": task.id, "on": task.host})
            self.connection.execute(_FREE_ITS_SLOT, {"holder": task.id})
        if task.stage and not after.stage:
            self.end_wait(after)
            self.fill_slots()
        return self.changed[after.id]

    def admit(self, task: Task) -> Task:
        """Moves a task that is between attempts as far forward as its dependencies and the slots allow."""
        task = self.end_wait(task)
        if task.state is State.QUEUED:
            self.fill_slots()
        return self.changed.get(task.id, task)

    def fill_slots(self) -> None:
        """Free slots go to queued tasks by priority, then age."""
        while free := self.connection.execute(_FREE_SLOTS).all():
            if not (found := next_in_line(self.connection, partial(_slot_for, free))):
                return
            slot, task = _slot_for(free, found[0]), task_rows.load(self.connection, found[1])
            self.apply(task, Assign(host=slot.host))
            self.connection.execute(
                _TAKE_SLOT, {"on": slot.host, "slot": slot.number, "task_id": task.id}
            )
            self.to_wake.add(task.id)

    def set_slots(self, host: str, count: int) -> None:
        here = slots.c.host == host
        self.connection.execute(delete(slots).where(here, slots.c.task_id.is_(None)))
        busy = list(self.connection.scalars(select(slots.c.number).where(here)))
        self.connection.execute(update(slots).where(here).values(capacity=count))
        unused = sorted(set(range(count)) - set(busy))[: max(0, count - len(busy))]
        for number in unused:
            self.connection.execute(
                insert(slots), {"host": host, "number": number, "capacity": count}
            )
        self.fill_slots()

    def post(self) -> None:
        entries = [{"task_id": task_id, "for_forge": False} for task_id in self.to_wake]
        if entries := entries + [
            {"task_id": task_id, "for_forge": True} for task_id in self.for_forge
        ]:
            self.connection.execute(_POST, entries)

    def end_wait(self, task: Task) -> Task:
        if task.state is not State.WAITING or task.stage:
            return task
        if task.hold:
            return self.apply(task, WaitOver()) if task.hold.until <= datetime.now(UTC) else task
        unmet = self.connection.execute(_UNMET_DEPENDENCIES, {"dependant": task.id}).all()
        for needed, state in unmet:
            if state in (task_rows.DELETED, task_rows.ERASED):
                if task_rows.load(self.connection, needed).state is not State.COMPLETED:
                    return self.apply(
                        task, DependencyFailed(reason=f"Its dependency {needed} was deleted.")
                    )
            elif State(state).ended:
                reason = (
                    f"Its dependency {needed} ended as {state}. Retry that task, and then this one."
                )
                return self.apply(task, DependencyFailed(reason=reason))
        return (
            task
            if any(state in task_rows.OPEN_STATES for _, state in unmet)
            else self.apply(task, WaitOver())
        )


def _count(connection: Connection, before: Task, after: Task, command: Command) -> None:
    if isinstance(command, Assign):
        counters.observe(
            connection,
            "queue_seconds",
            (after.updated_at - before.updated_at).total_seconds(),
            after.spec.mode,
        )
    if isinstance(command, Verified):
        counters.add(connection, "verdicts", after.spec.agent, command.receipt.verdict)


def _slot_for(free: Sequence[Any], lane: Lane) -> Any:
    """None if no host with a free slot may take the lane's tasks."""
    offers = (
        (slot, json.loads(slot.capabilities or "null")) for slot in free if lane.mode == "ssh_cli"
    )
    return next(
        (slot for slot, offered in offers if offered is None or covers(offered, lane.needs)), None
    )
