"""Keeps the outbox: the signals that must reach workflows, each addressed to one of them.

An entry is written in the same transaction as the change that it tells of, and is removed once its
signal is sent.
"""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, insert, select, update

from adapters.store import task_rows
from adapters.store.database import Database
from adapters.store.schema import outbox as released_outbox
from adapters.store.schema import signals
from domain import workflow_ids
from domain.signals import Signal, operation_workflow_of

_BATCH = 50
_DUE = select(signals).where(signals.c.not_before <= bindparam("now")).order_by(signals.c.id)
_NEXT_BATCH = _DUE.limit(_BATCH)
_INSERT = insert(signals)
_REMOVE = delete(signals).where(signals.c.id == bindparam("entry"))


class OutboxEntry(NamedTuple):
    """A signal that has not been sent yet."""

    id: int
    signal: Signal
    tries: int  # that the engine has refused


class Outbox:
    """The queue of signals that have not been sent yet."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.mail = asyncio.Event()  # set when this process adds an entry

    async def due(self) -> list[OutboxEntry]:
        """Returns the oldest entries that are neither postponed nor claimed."""
        rows = await self._database.glance(
            lambda connection: connection.execute(_NEXT_BATCH, {"now": time.time()}).all()
        )
        return [
            OutboxEntry(row.id, Signal.model_validate_json(row.document), row.tries) for row in rows
        ]

    async def claim(self, entries: Sequence[int], seconds: float) -> set[int]:
        """Keeps other processes off these entries for a while. Returns those that were free."""

        def work(connection: Connection) -> set[int]:
            now = time.time()
            is_free = signals.c.id.in_(entries) & (signals.c.not_before <= now)
            claimed = set(connection.scalars(select(signals.c.id).where(is_free)))
            connection.execute(update(signals).where(is_free).values(not_before=now + seconds))
            return claimed

        return await self._database.write(work)

    async def postpone(self, entries: Sequence[int], seconds: float, tries: int) -> None:
        """Makes these entries due again after a pause, and records how often they were refused."""
        statement = update(signals).where(signals.c.id.in_(entries))
        statement = statement.values(not_before=time.time() + seconds, tries=tries)
        await self._database.write(lambda connection: connection.execute(statement).close())

    async def remove(self, entries: list[int]) -> None:
        """Removes the entries whose signals have been sent."""
        sent = [{"entry": entry} for entry in entries]
        await self._database.write(lambda connection: connection.execute(_REMOVE, sent).close())

    async def adopt_released_entries(self) -> None:
        """Addresses the entries that a process of the first release wrote, and never sent."""
        any_entry = select(released_outbox.c.id).limit(1)
        if await self._database.glance(lambda connection: connection.scalar(any_entry)):
            await self._database.write(_adopt_released_entries)

    async def oldest(self, for_forge: bool = False) -> dict[int, str]:
        """Returns the ids of the tasks that the oldest entries are about, by entry id.

        With `for_forge`, returns the entries for tasks whose issue or pull request needs a check.
        """
        rows = await self._database.read(
            lambda connection: connection.execute(_DUE, {"now": time.time()}).all()
        )
        entries = [
            (row.id, task_id)
            for row in rows
            if row.workflow_id.startswith("forge/") == for_forge
            if (task_id := workflow_ids.task_id_in(row.workflow_id))
        ]
        return dict(entries[:_BATCH])


def add(connection: Connection, pending: Sequence[Signal]) -> None:
    """Writes an entry for each signal, in order."""
    rows = [
        {"workflow_id": signal.workflow_id, "document": signal.model_dump_json()}
        for signal in pending
    ]
    if rows:
        connection.execute(_INSERT, rows)


def _adopt_released_entries(connection: Connection) -> None:
    woken = []
    for entry in connection.execute(select(released_outbox).order_by(released_outbox.c.id)).all():
        task = task_rows.load(connection, entry.task_id)
        if entry.for_forge:
            woken.append(workflow_ids.forge_workflow_id(task.id))
        else:
            own_workflow = workflow_ids.task_workflow_id(task.id)
            woken.append(operation_workflow_of(task) or own_workflow)
    add(connection, [Signal(workflow_id=name) for name in dict.fromkeys(woken)])
    connection.execute(delete(released_outbox))
