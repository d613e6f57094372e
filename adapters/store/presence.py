"""Which API and worker processes are alive, and since when."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Literal

from sqlalchemy import Connection, bindparam, delete, insert, or_, select

from adapters.store.database import Database
from adapters.store.schema import processes
from adapters.waiting import alongside, forever
from domain.errors import Unavailable

Role = Literal["api", "worker", "tunnel"]  # the last is the port of an API process that SSH hosts reach

_BEAT_SECONDS = 4
_SILENT_SECONDS = 12
_LATEST = select(processes).where(processes.c.role == bindparam("role")).order_by(processes.c.seen_at.desc())


@dataclass(frozen=True)
class Process:
    name: str  # an API process's is its URL
    started_at: float
    seen_at: float

    @property
    def alive(self) -> bool:
        return time.time() - self.seen_at < _SILENT_SECONDS


class Presence:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def latest(self, role: Role) -> Process | None:
        row = await self._database.read(lambda connection: connection.execute(_LATEST, {"role": role}).first())
        return Process(row.name, row.started_at, row.seen_at) if row else None

    async def any_alive(self, role: Role) -> bool:
        process = await self.latest(role)
        return process is not None and process.alive

    @contextlib.asynccontextmanager
    async def announced(self, role: Role, name: str) -> AsyncIterator[None]:
        started_at = time.time()

        async def note(seen_at: float) -> None:
            def work(connection: Connection) -> None:
                long_gone = processes.c.seen_at < time.time() - _SILENT_SECONDS
                connection.execute(
                    delete(processes).filter_by(role=role).where(or_(long_gone, processes.c.name == name))
                )
                connection.execute(
                    insert(processes).values(role=role, name=name, started_at=started_at, seen_at=seen_at)
                )

            with contextlib.suppress(Unavailable):
                await self._database.write(work)

        async def beat() -> None:
            while True:
                await asyncio.sleep(_BEAT_SECONDS)
                await note(time.time())

        await note(started_at)
        try:
            async with alongside(forever(beat)):
                yield
        finally:
            await note(0)
