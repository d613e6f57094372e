"""Which API and worker processes are alive, and since when."""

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
    name: str  # an API process's is its URL, and a worker's its name as a host
    started_at: float  # since then it has had the store
    seen_at: float
    has_left: bool

    @property
    def alive(self) -> bool:
        return not self.has_left and time.time() - self.seen_at < _SILENT_SECONDS


class Presence:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def known(self, role: Role) -> list[Process]:
        """Those that are alive come first, and the most lately seen first among them."""

        def work(connection: Connection) -> list[Process]:
            rows, ahead = (
                connection.execute(_LATEST, {"role": role}).all(),
                _ahead_of_the_store(connection),
            )
            return [
                Process(row.name, row.started_at + ahead, row.seen_at + ahead, row.has_left)
                for row in rows
            ]

        return await self._database.read(work)

    async def latest(self, role: Role) -> Process | None:
        return next(iter(await self.known(role)), None)

    async def any_alive(self, role: Role) -> bool:
        process = await self.latest(role)
        return process is not None and process.alive

    @contextlib.asynccontextmanager
    async def announced(self, role: Role, name: str) -> AsyncIterator[None]:
        started_at = time.time()

        async def note(has_left: bool = False) -> None:
            def work(connection: Connection) -> None:
                ahead, since = (
                    _ahead_of_the_store(connection),
                    max(started_at, self._database.failed_at),
                )
                times = {"started_at": since - ahead, "seen_at": time.time() - ahead}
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

        async def beat() -> None:
            while True:
                await asyncio.sleep(BEAT_SECONDS)
                await note()

        await note()
        try:
            async with alongside(forever(beat)):
                yield
        finally:
            await note(has_left=True)


def _ahead_of_the_store(connection: Connection) -> float:
    """Times are kept by the store's clock, so that a machine whose own is wrong is not taken for dead."""
    if connection.dialect.name == "sqlite":
        return 0
    theirs = connection.exec_driver_sql("SELECT extract(epoch FROM clock_timestamp())").scalar_one()
    return time.time() - float(theirs)
