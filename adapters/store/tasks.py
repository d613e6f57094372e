"""Creates, changes and finds tasks."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

from sqlalchemy import ColumnElement, Connection, bindparam, func, or_, select, true

from adapters.store import schema, task_rows
from adapters.store.database import Database
from adapters.store.schema import tasks
from adapters.store.task_watcher import TaskWatcher
from adapters.store.transaction import Transaction
from domain.agents.briefing import Briefing, brief
from domain.errors import BadInput, Overloaded, Refusal, Unavailable
from domain.task.commands import Command, WaitOver
from domain.task.model import SPEND_CAP, Stage, State, Task

T = TypeVar("T")

log = logging.getLogger("shiftboss")

_COUNT_OPEN = select(func.sum(schema.tally.c.tasks)).where(
    schema.tally.c.state.in_(task_rows.OPEN_STATES)
)
_BY_TOKEN = select(tasks.c.document).where(tasks.c.token_hash == bindparam("hash"))
_RUN_ID = select(tasks.c.run_id).where(tasks.c.id == bindparam("task_id"))
_AT_WORK = (
    select(tasks.c.id, tasks.c.stage, schema.slots.c.host)
    .outerjoin(schema.slots, schema.slots.c.task_id == tasks.c.id)
    .where(tasks.c.stage.in_(list(Stage)))
)
_MESSAGES = (
    select(schema.messages.c.text)
    .where(
        schema.messages.c.task_id == bindparam("task_id"),
        schema.messages.c.number <= bindparam("last"),
    )
    .order_by(schema.messages.c.number)
)


@dataclass(frozen=True)
class IdempotencyKey:
    """An idempotency key, and a hash of the request that it came with."""

    key: str
    request_hash: str


class AtWork(NamedTuple):
    """A task that is at a stage."""

    id: str
    stage: str
    host: str | None  # where its slot is


class Tasks:
    def __init__(self, database: Database, feed: TaskWatcher, mail: asyncio.Event) -> None:
        self._database, self._feed, self._mail = database, feed, mail

    async def create(
        self, task: Task, prompt: str, *, most_open: int, once: IdempotencyKey | None = None
    ) -> Task:
        return await self.change(
            lambda transaction: add_task(transaction, task, prompt, most_open, once)
        )

    async def command(self, name: str, command: Command, only_from: Collection[State] = ()) -> Task:
        """Applies a command from outside the task's workflow, and wakes the workflow if it needs to know."""

        def work(transaction: Transaction) -> Task:
            before = task_rows.load(transaction.connection, name)
            if only_from and before.state not in only_from:
                raise Refusal(
                    f"Task {before.alias} is {before.state}, and must be {' or '.join(only_from)} for that."
                )
            after = transaction.apply(before, command)
            if after.state is not before.state or after.is_busy:
                transaction.to_wake.add(after.id)
            return after

        return await self.change(work)

    async def record(self, task_id: str, command: Command, key: str | None = None) -> Task:
        """Applies a command for the task's own workflow. With a key, a repeat changes nothing."""

        def work(transaction: Transaction) -> Task:
            task = task_rows.load(transaction.connection, task_id)
            if key and transaction.connection.scalar(select(schema.events.c.id).filter_by(key=key)):
                return task
            return transaction.apply(task, command, key)

        return await self.change(work, awake=task_id)

    async def admit(self, task_id: str, run_id: str) -> Task:
        def work(transaction: Transaction) -> Task:
            task = transaction.admit(task_rows.load(transaction.connection, task_id))
            if not task.state.ended:
                task_rows.set_run(transaction.connection, task, run_id)
            return task

        return await self.change(work, awake=task_id)

    async def set_slots(self, host: str, count: int) -> None:
        await self.change(lambda transaction: transaction.set_slots(host, count))

    async def end_waits_for_config(self) -> None:
        """At a start, because the config may have raised a budget or brought a new token."""

        def work(transaction: Transaction) -> None:
            waiting = select(tasks.c.document).where(
                tasks.c.state == State.WAITING, tasks.c.stage.is_(None)
            )
            for task in map(
                Task.model_validate_json, transaction.connection.scalars(waiting).all()
            ):
                if task.hold and task.hold.waiting_for.endswith(("budget", "forge", SPEND_CAP)):
                    transaction.to_wake.add(transaction.apply(task, WaitOver()).id)

        await self.change(work)

    async def wake(self, task_ids: Sequence[str]) -> None:
        await self.change(lambda transaction: transaction.to_wake.update(task_ids))

    async def look_at_forge(self, task_id: str) -> None:
        await self.change(lambda transaction: transaction.for_forge.add(task_id))

    async def get(self, name: str) -> Task:
        return await self._database.glance(lambda connection: task_rows.load(connection, name))

    async def find(self, name: str) -> Task | None:
        return await self._database.glance(lambda connection: task_rows.find(connection, name))

    async def unused_alias(self) -> str:
        while await self.find(alias := secrets.token_hex(4)):
            pass
        return alias

    async def made_with(self, key: str) -> Task | None:
        return next(iter(await self._where(tasks.c.idempotency_key == key)), None)

    async def on_forge(self) -> list[Task]:
        return await self._where(tasks.c.on_forge == true())

    async def deleted(self) -> list[Task]:
        """Wound up, and not yet erased."""
        return await self._where(tasks.c.state == task_rows.DELETED, tasks.c.stage.is_(None))

    async def erase(self, task: Task) -> None:
        await self._database.write(lambda connection: task_rows.erase(connection, task))

    async def winding_up(self) -> list[Task]:
        """Queued again, but not yet ready for a slot."""
        # Joining "" hides the state's index from SQLite, which would walk the whole queue by it.
        return await self._where(tasks.c.stage.in_(list(Stage)), tasks.c.state + "" == State.QUEUED)

    async def until(self, task_id: str, holds: Callable[[Task], bool]) -> Task:
        with self._feed.watch(task_id) as changed:
            while True:
                try:
                    if holds(task := await self.get(task_id)):
                        return task
                    await changed.wait()
                    changed.clear()
                except Unavailable:
                    await asyncio.sleep(1)

    async def with_token(self, token_hash: str) -> Task | None:
        document = await self._database.glance(
            lambda connection: connection.scalar(_BY_TOKEN, {"hash": token_hash})
        )
        return task_rows.parse(document) if document else None

    async def run_id(self, task_id: str) -> str | None:
        """The workflow run that last drove this task, while the task is open."""
        found = await self._database.glance(
            lambda connection: connection.scalar(_RUN_ID, {"task_id": task_id})
        )
        return str(found) if found else None

    async def prompt(self, task: Task) -> str:
        return (await self.messages(task, 0))[0]

    async def briefing(self, task: Task) -> Briefing:
        prompt, *messages = await self.messages(task, task.heard)
        return brief(task, prompt, messages)

    async def unfinished(self) -> set[str]:
        """The ids of the tasks that need a workflow."""
        query = select(tasks.c.id).where(
            or_(tasks.c.state.in_(task_rows.OPEN_STATES), tasks.c.stage.is_not(None))
        )
        return await self._database.read(lambda connection: set(connection.scalars(query)))

    async def at_work(self) -> set[AtWork]:
        return await self._database.read(
            lambda connection: {AtWork(*row) for row in connection.execute(_AT_WORK)}
        )

    async def messages(self, task: Task, last: int) -> list[str]:
        """The prompt, then each message up to that number."""
        wanted = {"task_id": task.id, "last": last}
        return await self._database.read(
            lambda connection: list(connection.scalars(_MESSAGES, wanted))
        )

    async def prompts(self, wanted: Sequence[Task]) -> dict[str, str]:
        table = schema.messages
        query = select(table).where(
            table.c.task_id.in_([task.id for task in wanted]), table.c.number == 0
        )
        return await self._database.read(
            lambda connection: {row.task_id: row.text for row in connection.execute(query)}
        )

    async def _where(self, *conditions: ColumnElement[bool]) -> list[Task]:
        query = select(tasks.c.document).where(*conditions)
        found = await self._database.read(lambda connection: connection.scalars(query).all())
        return [Task.model_validate_json(document) for document in found]

    async def change(self, work: Callable[[Transaction], T], awake: str | None = None) -> T:
        def transact(connection: Connection) -> tuple[Transaction, T]:
            transaction = Transaction(connection)
            result = work(transaction)
            transaction.to_wake -= {awake}
            transaction.post()
            return transaction, result

        transaction, result = await self._database.write(transact)
        self._feed.announce(transaction.changed)
        for task in transaction.changed.values():
            log.info(
                "%s, attempt %d, stage %s",
                task.state,
                task.attempt_number,
                task.stage or "none",
                extra={"task_id": task.id},
            )
        if transaction.to_wake or transaction.for_forge:
            self._mail.set()
        return result


def add_task(
    transaction: Transaction,
    task: Task,
    prompt: str,
    most_open: int,
    once: IdempotencyKey | None = None,
) -> Task:
    connection = transaction.connection
    if once and (earlier := _made_before(connection, once)):
        return earlier
    for name in {task.id, task.alias}:
        if found := task_rows.find(connection, name):
            fate = (
                "was deleted, and its id is not used again" if found.deleted else "exists already"
            )
            raise Refusal(f"A task `{name}` {fate}. Choose another id, or give none.")
    _check_room(connection, most_open)
    needed = tuple(dict.fromkeys(_dependency(connection, name) for name in task.spec.depends_on))
    now = datetime.now(UTC)  # under the lock, so that the order of creation is the order of commits
    made = task.but(spec=task.spec.but(depends_on=needed), created_at=now, updated_at=now)
    task_rows.add(connection, made, once.key if once else None, once.request_hash if once else None)
    task_rows.add_message(connection, made, prompt)
    transaction.to_wake.add(made.id)
    transaction.changed[made.id] = made
    if made.spec.issue:
        transaction.for_forge.add(made.id)
    return made


def _made_before(connection: Connection, once: IdempotencyKey) -> Task | None:
    query = select(tasks.c.request_hash, tasks.c.document).where(
        tasks.c.idempotency_key == once.key
    )
    earlier = connection.execute(query).first()
    if earlier and earlier.request_hash != once.request_hash:
        raise BadInput("This Idempotency-Key was used with a different request. Send a new key.")
    if (task := Task.model_validate_json(earlier.document) if earlier else None) and task.deleted:
        raise Refusal("The task that this Idempotency-Key made has been deleted. Send a new key.")
    return task


def _check_room(connection: Connection, most_open: int) -> None:
    if (connection.scalar(_COUNT_OPEN) or 0) >= most_open:
        raise Overloaded(
            f"{most_open} tasks are open, which is the limit (`limits.open_tasks`). Try later."
        )


def _dependency(connection: Connection, name: str) -> str:
    if (task := task_rows.find(connection, name)) and not task.deleted:
        return task.id
    raise BadInput(
        f"The dependency `{name}` does not exist. Create it first: that order rules out a cycle."
    )
