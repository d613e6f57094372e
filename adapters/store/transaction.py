"""One write to tasks, with all that follows from it: slots, dependants and the outbox."""

from datetime import UTC, datetime

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from adapters.store import rows
from adapters.store.schema import dependencies, outbox, slots, tasks
from adapters.store.thread import add_entries
from domain import machine
from domain.commands import Assign, Command, DependencyFailed, Tell, WaitOver
from domain.task import State, Task
from domain.thread import entries_for

_FREE_SLOT = select(slots.c.host, slots.c.number).where(slots.c.task_id.is_(None)).limit(1)
_NEXT_IN_LINE = (
    select(tasks.c.document)
    .where(tasks.c.state == State.QUEUED, tasks.c.stage.is_(None))
    .order_by(tasks.c.rank.desc(), tasks.c.seq)
    .limit(1)
)
_TAKE_SLOT = update(slots).where(slots.c.host == bindparam("on"), slots.c.number == bindparam("slot"))
_ON_HOST = select(func.count()).select_from(slots).where(slots.c.host == bindparam("on")).correlate(None)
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

    def apply(self, task: Task, command: Command, key: str | None = None) -> Task:
        after = machine.apply(task, command, datetime.now(UTC))
        rows.save(self.connection, after, type(command).__name__, key)
        self.changed[after.id] = after
        if isinstance(command, Tell) and command.message:
            rows.add_message(self.connection, after, command.message)
        add_entries(self.connection, after, entries_for(task, after))
        if after.state.ended and not task.state.ended:
            self.to_wake.update(self.connection.scalars(_WAITING_DEPENDANTS, {"needed": task.id}))
        if task.stage and not after.stage:
            self._after_attempt(task, after)
        return self.changed[after.id]

    def admit(self, task: Task) -> Task:
        """Moves a task that is between attempts as far forward as its dependencies and the slots allow."""
        if task.state is State.WAITING and task.stage is None:
            task = self._end_wait(task)
        if task.state is State.QUEUED:
            self.fill_slots()
        return self.changed.get(task.id, task)

    def fill_slots(self) -> None:
        """Free slots go to queued tasks by priority, then age."""
        while (slot := self.connection.execute(_FREE_SLOT).first()) and (
            document := self.connection.scalar(_NEXT_IN_LINE)
        ):
            task = self.apply(Task.model_validate_json(document), Assign(host=slot.host))
            self.connection.execute(_TAKE_SLOT, {"on": slot.host, "slot": slot.number, "task_id": task.id})
            self.to_wake.add(task.id)

    def set_slots(self, host: str, count: int) -> None:
        here = slots.c.host == host
        self.connection.execute(delete(slots).where(here, slots.c.task_id.is_(None)))
        busy = list(self.connection.scalars(select(slots.c.number).where(here)))
        self.connection.execute(update(slots).where(here).values(capacity=count))
        unused = sorted(set(range(count)) - set(busy))[: max(0, count - len(busy))]
        for number in unused:
            self.connection.execute(insert(slots), {"host": host, "number": number, "capacity": count})
        self.fill_slots()

    def post(self) -> None:
        if self.to_wake:
            self.connection.execute(_POST, [{"task_id": task_id} for task_id in self.to_wake])

    def _after_attempt(self, before: Task, after: Task) -> None:
        if before.host:
            self.connection.execute(_DROP_SURPLUS_SLOT, {"holder": before.id, "on": before.host})
            self.connection.execute(_FREE_ITS_SLOT, {"holder": before.id})
        if after.state is State.WAITING:
            self._end_wait(after)
        self.fill_slots()

    def _end_wait(self, task: Task) -> Task:
        if task.hold:
            return self.apply(task, WaitOver()) if task.hold.until <= datetime.now(UTC) else task
        unmet = self.connection.execute(_UNMET_DEPENDENCIES, {"dependant": task.id}).all()
        for needed, state in unmet:
            if State(state).ended:
                reason = f"Its dependency {needed} ended as {state}. Retry that task, and then this one."
                return self.apply(task, DependencyFailed(reason=reason))
        return task if unmet else self.apply(task, WaitOver())
