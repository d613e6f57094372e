"""Creates, changes and finds tasks."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from sqlalchemy import ColumnElement, Connection, Row, Select, bindparam, or_, select, true

from adapters.store import branches, schema, task_creation, task_rows
from adapters.store.database import Database
from adapters.store.schema import tasks
from adapters.store.task_watcher import TaskWatcher
from adapters.store.transaction import Transaction
from domain.access.names import TEMPORAL
from domain.agents.briefing import Briefing, brief
from domain.errors import Refusal, Unavailable
from domain.signals import AN_OPERATOR, SHIFTBOSS, Signal
from domain.task.attachments import NewAttachment
from domain.task.commands import Command, WaitOver
from domain.task.masking import SecretsOf, no_secrets
from domain.task.model import Task
from domain.task.states import Stage, State

T = TypeVar("T")

log = logging.getLogger("shiftboss")

_LINES_AT_ONCE = 100
_ROWS_AT_ONCE = 100
_RUN_ID = select(tasks.c.run_id).where(tasks.c.id == bindparam("key"))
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


class ActiveTask(NamedTuple):
    """A task that is at a stage."""

    id: str
    stage: str
    host: str | None  # where its slot is


class Tasks:
    """The stored tasks. `change` runs each transaction that changes their state."""

    def __init__(
        self,
        database: Database,
        feed: TaskWatcher,
        mail: asyncio.Event,
        secrets_of: SecretsOf = no_secrets,
    ) -> None:
        self._secrets_of = secrets_of
        self._database = database
        self._watcher = feed
        self._outbox_ready = mail

    async def create(
        self,
        task: Task,
        prompt: str,
        *,
        most_open: int,
        once: task_creation.IdempotencyKey | None = None,
        files: Sequence[NewAttachment] = (),
    ) -> Task:
        """Stores a new task with its prompt. `task_creation.add_task` has the rules."""
        return await self.change(
            lambda transaction: task_creation.add_task(
                transaction, task, prompt, most_open, once, files
            )
        )

    async def command(
        self,
        name: str,
        command: Command,
        only_from: Collection[State] = (),
        by: str = SHIFTBOSS,
        permit: Callable[[Task], None] = lambda _: None,
    ) -> Task:
        """Applies a command from outside the task's workflow, and signals the workflow if needed.

        With `only_from`, refuses the command unless the task is in one of those states. `by` is the
        sender that a verb's signal names. `permit` sees the task first, and may raise.
        """

        def work(transaction: Transaction) -> Task:
            before = task_rows.load(transaction.connection, name)
            permit(before)
            if only_from and before.state not in only_from:
                allowed = " or ".join(only_from)
                raise Refusal(
                    f"Task {before.alias} is {before.state}, and must be {allowed} for that."
                )
            return transaction.apply_and_signal(before, command, by)

        return await self.change(work)

    async def record(self, task_id: str, command: Command, key: str | None = None) -> Task:
        """Applies a command from the task's own workflow. A repeat of a key changes nothing.

        One with a key is a verb that came as a signal, which only an operator can send.
        """

        def work(transaction: Transaction) -> Task:
            task = task_rows.load(transaction.connection, task_id)
            if key and transaction.connection.scalar(select(schema.events.c.id).filter_by(key=key)):
                return task
            if key:
                transaction.audit(task, command, TEMPORAL)
            return transaction.apply(task, command, key, by=AN_OPERATOR)

        return await self.change(work, awake=task_id)

    async def admit(self, task_id: str, run_id: str) -> Task:
        """Advances a task toward a slot, and records the workflow run that drives it."""

        def work(transaction: Transaction) -> Task:
            task = transaction.admit(task_rows.load(transaction.connection, task_id))
            if not task.state.ended:
                task_rows.set_workflow_run(transaction.connection, task, run_id)
            return task

        return await self.change(work, awake=task_id)

    async def set_slots(self, host: str, count: int) -> None:
        """Sets a host's number of slots, and gives the free ones to queued tasks."""
        await self.change(lambda transaction: transaction.set_slots(host, count))

    async def end_waits_for_config(self) -> None:
        """Ends the waits for a budget or a forge.

        This runs at start-up, because the config may have raised a budget or brought a new token.
        """

        def work(transaction: Transaction) -> None:
            waiting = select(tasks.c.document).where(
                tasks.c.state == State.WAITING, tasks.c.stage.is_(None)
            )
            for document in transaction.connection.scalars(waiting).all():
                task = Task.model_validate_json(document)
                if task.hold and task.hold.depends_on_config:
                    transaction.apply_and_wake(task, WaitOver())

        await self.change(work)

    async def wake(self, task_ids: Sequence[str]) -> None:
        """Queues a signal for each of these tasks' workflows."""
        await self.change(lambda transaction: transaction.to_wake.update(task_ids))

    async def wake_workflows(self, workflow_ids: Iterable[str], start: bool = True) -> None:
        """Queues a `wake` for each of these workflows. With `start`, a closed one is started."""
        wakes = [Signal(workflow_id=workflow_id, starts=start) for workflow_id in workflow_ids]
        await self.change(lambda transaction: transaction.signals.extend(wakes))

    async def look_at_forge(self, task_id: str) -> None:
        """Queues a check of the task's issue or pull request."""
        await self.change(lambda transaction: transaction.for_forge.add(task_id))

    async def get(self, name: str) -> Task:
        """Returns the task with this id or alias, or raises NotFound."""
        if task := await self.find(name):
            return task
        raise task_rows.no_such_task(name)

    async def find(self, name: str) -> Task | None:
        """Returns the task with this id or alias, or None."""
        return await self._look_up(task_rows.BY_NAME, name) if name.isprintable() else None

    async def on_branch(self, branch: str) -> list[Task]:
        """Returns the tasks that have a branch of this name, which are of different repos."""
        return await self._database.read(lambda connection: branches.tasks_on(connection, [branch]))

    async def unused_alias(self) -> str:
        """Returns a random alias that no task has."""
        return await self._database.glance(task_rows.unused_alias)

    async def made_with(self, key: str) -> Task | None:
        """Returns the task that was created with this idempotency key, if any."""
        found = await self._where(tasks.c.idempotency_key == key)
        return found[0] if found else None

    async def on_forge(self) -> list[Task]:
        """Returns the tasks whose issue or pull request needs watching."""
        return await self._where(tasks.c.on_forge == true())

    async def busy(self) -> list[Task]:
        """Returns the tasks that are being merged, or that have another operation under way."""
        # A process of the first release ends an operation without clearing the column.
        return [task for task in await self._where(tasks.c.operation > "") if task.is_busy]

    async def note_old_operations(self) -> None:
        """Makes `busy` find the operations that a process of the first release has started.

        This reads every task, so it is only for the time around an upgrade.
        """
        is_set = [tasks.c.document.contains(f'"{field}":"') for field in ("merging", "errand")]
        for task in await self._where(tasks.c.operation.is_(None), or_(*is_set)):
            await self._database.write(partial(task_rows.note_operation, name=task.id))

    async def deleted(self) -> list[Task]:
        """Returns the deleted tasks that have finished their stages and are not yet erased."""
        return await self._where(tasks.c.state == task_rows.DELETED, tasks.c.stage.is_(None))

    async def erase(self, task: Task) -> None:
        """Erases all that was said in a deleted task."""
        await self._database.write(lambda connection: task_rows.erase(connection, task))

    async def waiting(self, task_ids: Sequence[str]) -> list[Task]:
        """Returns those of these tasks that are waiting."""
        return await self._where(tasks.c.id.in_(task_ids), tasks.c.state == State.WAITING)

    async def on_hold(self) -> list[Task]:
        """Returns the tasks that wait for something that passes with time, such as a budget."""
        return [task for task in await self._where(tasks.c.state == State.WAITING) if task.hold]

    async def winding_up(self) -> list[Task]:
        """Returns the tasks that are queued again while their last attempt is still ending."""
        # Joining "" hides the state's index from SQLite, which would walk the whole queue by it.
        return await self._where(tasks.c.stage.in_(list(Stage)), tasks.c.state + "" == State.QUEUED)

    async def until(self, task_id: str, holds: Callable[[Task], bool]) -> Task:
        """Waits until the task meets a condition, even through an outage, and returns the task."""
        with self._watcher.watch(task_id) as changed:
            while True:
                try:
                    task = await self.get(task_id)
                    if holds(task):
                        return task
                    await changed.wait()
                    changed.clear()
                except Unavailable:
                    await asyncio.sleep(1)

    async def with_token(self, token_hash: str) -> Task | None:
        """Returns the task whose current attempt has this token, if any."""
        return await self._look_up(task_rows.BY_TOKEN, token_hash)

    async def run_id(self, task_id: str) -> str | None:
        """Returns the id of the workflow run that last drove this task, while the task is open."""
        return await self._database.look_up(_RUN_ID, task_id)

    async def prompt(self, task: Task) -> str:
        """Returns the task's prompt."""
        return (await self.messages(task, 0))[0]

    async def briefing(self, task: Task) -> Briefing:
        """Returns the agent's briefing, made from the prompt and the messages passed on so far."""
        prompt, *messages = await self.messages(task, task.heard)
        return brief(task, prompt, messages)

    async def unfinished(self) -> set[str]:
        """Returns the ids of the tasks that need a workflow."""
        query = select(tasks.c.id).where(
            or_(tasks.c.state.in_(task_rows.OPEN_STATES), tasks.c.stage.is_not(None))
        )
        return await self._database.read(lambda connection: set(connection.scalars(query)))

    async def at_work(self) -> set[ActiveTask]:
        """Returns the tasks that are at some stage."""
        return await self._database.read(
            lambda connection: {ActiveTask(*row) for row in connection.execute(_AT_WORK)}
        )

    async def messages(self, task: Task, last: int) -> list[str]:
        """Returns the prompt, and then each message up to the number `last`."""
        wanted = {"task_id": task.id, "last": last}
        return await self._database.read(
            lambda connection: list(connection.scalars(_MESSAGES, wanted))
        )

    async def prompts(self, wanted: Sequence[Task]) -> dict[str, str]:
        """Returns the prompts of these tasks, by task id."""
        table = schema.messages
        query = select(table).where(
            table.c.task_id.in_([task.id for task in wanted]), table.c.number == 0
        )
        return await self._database.read(
            lambda connection: {row.task_id: row.text for row in connection.execute(query)}
        )

    async def documents(self) -> AsyncIterator[str]:
        """Yields every task's stored document, and reads only a few at a time."""
        last = 0
        while True:
            query = select(tasks.c.seq, tasks.c.document).where(tasks.c.seq > last)
            rows = await self._database.read(partial(_first_rows, query.order_by(tasks.c.seq)))
            if not rows:
                return
            for row in rows:
                last = row.seq
                yield row.document

    async def _look_up(self, query: Select[str], key: str) -> Task | None:
        document = await self._database.look_up(query, key)
        return task_rows.parse(document) if document else None

    async def _where(self, *conditions: ColumnElement[bool]) -> list[Task]:
        query = select(tasks.c.document).where(*conditions)
        found = await self._database.read(lambda connection: connection.scalars(query).all())
        return [Task.model_validate_json(document) for document in found]

    async def change(self, work: Callable[[Transaction], T], awake: str | None = None) -> T:
        """Runs `work` as one transaction, and then notifies watchers and the outbox's sender.

        `awake` is the id of a task whose own workflow is the caller, and so needs no signal.
        """

        def transact(connection: Connection) -> tuple[Transaction, T]:
            transaction = Transaction(connection, self._secrets_of)
            result = work(transaction)
            transaction.to_wake -= {awake}
            transaction.post()
            return transaction, result

        transaction, result = await self._database.write(transact)
        self._watcher.announce(transaction.changed)
        if transaction.has_signals:
            self._outbox_ready.set()
        if log.isEnabledFor(logging.INFO):
            await _log_changes(transaction.changed.values())
        return result


def _first_rows(query: Select[int, str], connection: Connection) -> Sequence[Row[int, str]]:
    return connection.execute(query.limit(_ROWS_AT_ONCE)).all()


async def _log_changes(changed: Iterable[Task]) -> None:
    for number, task in enumerate(changed, 1):
        log.info(
            "%s, attempt %d, stage %s",
            task.state,
            task.attempt_number,
            task.stage or "none",
            extra={"task_id": task.id},
        )
        if number % _LINES_AT_ONCE == 0:
            await asyncio.sleep(0)  # a batch must not block the event loop
