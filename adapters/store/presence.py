"""Tracks which API and worker processes are alive, and since when."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Literal

from sqlalchemy import Connection, bindparam, delete, insert, or_, select

from adapters.concurrency import alongside, forever
from adapters.store.database import Database
from adapters.store.schema import processes
from domain.errors import Unavailable

Role = Literal["api", "worker"]

BEAT_SECONDS = 3
_SILENT_SECONDS = 12
_REMEMBERED_SECONDS = 3600
_LATEST = (
    select(processes)
    .where(processes.c.role == bindparam("role"))
    .order_by(processes.c.has_left, processes.c.seen_at.desc())
)


@dataclass(frozen=True)
class Process:
    """An API or worker process, as of its last heartbeat."""

    name: str  # an API process's URL, or a worker's host name
    started_at: float  # since when it has been able to reach the store without a break
    seen_at: float
    has_left: bool

    @property
    def alive(self) -> bool:
        return not self.has_left and time.time() - self.seen_at < _SILENT_SECONDS


class Presence:
    """The heartbeats of the processes that share the store."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def known(self, role: Role) -> list[Process]:
        """Returns a role's processes: first those that have not left, most recently seen first."""

        def work(connection: Connection) -> list[Process]:
            rows = connection.execute(_LATEST, {"role": role}).all()
            offset = _clock_offset(connection)
            return [
                Process(row.name, row.started_at + offset, row.seen_at + offset, row.has_left)
                for row in rows
            ]

        return await self._database.read(work)

    async def latest(self, role: Role) -> Process | None:
        """Returns the process of this role that is most likely to be alive, if any is known."""
        known = await self.known(role)
        return known[0] if known else None

    async def any_alive(self, role: Role) -> bool:
        """Returns whether any process of this role is alive."""
        process = await self.latest(role)
        return process is not None and process.alive

    @contextlib.asynccontextmanager
    async def announced(self, role: Role, name: str) -> AsyncIterator[None]:
        """Sends this process's heartbeats during the block, and then records that it left."""
        started_at = time.time()

        async def heartbeat(has_left: bool = False) -> None:
            def work(connection: Connection) -> None:
                offset = _clock_offset(connection)
                since = max(started_at, self._database.failed_at)
                times = {"started_at": since - offset, "seen_at": time.time() - offset}
                long_gone = processes.c.seen_at < times["seen_at"] - _REMEMBERED_SECONDS
                connection.execute(
                    delete(processes)
                    .filter_by(role=role)
                    .where(or_(long_gone, processes.c.name == name))
                )
                connection.execute(
                    insert(processes).values(role=role, name=name, has_left=has_left, **times)
                )

            with contextlib.suppress(Unavailable):
                await self._database.write(work)

        async def keep_beating() -> None:
            while True:
                await asyncio.sleep(BEAT_SECONDS)
                await heartbeat()

        await heartbeat()
        try:
            async with alongside(forever(keep_beating)):
                yield
        finally:
            await heartbeat(has_left=True)


def _clock_offset(connection: Connection) -> float:
    """Returns how many seconds this machine's clock is ahead of the store's.

    Times are stored by the store's clock, so that a machine with a wrong clock is not taken for
    dead.
    """
    if connection.dialect.name == "sqlite":
        return 0
    query = "SELECT extract(epoch FROM clock_timestamp())"
    store_time = connection.exec_driver_sql(query).scalar_one()
    return time.time() - float(store_time)
