"""Stores each schedule's pause, its next due time and its latest run."""

from collections.abc import Callable

from sqlalchemy import Connection, delete, insert, select

from adapters.store.database import Database
from adapters.store.schema import schedules
from adapters.store.tasks import Tasks
from adapters.store.transaction import Transaction
from domain.schedules.state import ScheduleState
from domain.workflow_ids import schedule_workflow_id


class Schedules:
    """The stored schedules. One that has no row yet reads as new."""

    def __init__(self, database: Database, tasks: Tasks, store_id: str) -> None:
        self._database = database
        self._tasks = tasks
        self._store_id = store_id

    async def get(self, name: str) -> ScheduleState:
        return await self._database.read(lambda connection: _load(connection, name))

    async def all(self) -> list[ScheduleState]:
        query = select(schedules.c.document).order_by(schedules.c.name)
        documents = await self._database.read(lambda connection: connection.scalars(query).all())
        return [ScheduleState.model_validate_json(document) for document in documents]

    async def unfinished(self) -> list[str]:
        """Returns the ids of the workflows that have a pending run to see through."""
        pending = [state.name for state in await self.all() if state.pending]
        return [schedule_workflow_id(name, self._store_id) for name in pending]

    async def change(
        self, name: str, work: Callable[[Connection, ScheduleState], ScheduleState]
    ) -> ScheduleState:
        """Passes a schedule through `work` in one transaction, which also starts a pending run."""

        def transact(transaction: Transaction) -> ScheduleState:
            connection = transaction.connection
            before = _load(connection, name)
            after = work(connection, before)
            if after != before:
                connection.execute(delete(schedules).filter_by(name=name))
                row = {"name": name, "document": after.model_dump_json()}
                connection.execute(insert(schedules), row)
            if after.pending and after.pending != before.pending:
                transaction.signal(schedule_workflow_id(name, self._store_id))
            return after

        return await self._tasks.change(transact)


def _load(connection: Connection, name: str) -> ScheduleState:
    document = connection.scalar(select(schedules.c.document).filter_by(name=name))
    return ScheduleState.model_validate_json(document) if document else ScheduleState(name=name)
