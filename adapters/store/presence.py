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

# What this release's processes understand: verbs that are marked as applied, search attributes, and
# the signals by which a task wakes its race or its run. The first release records no protocol.
_PROTOCOL = 1

BEAT_SECONDS = 3
_SILENT_SECONDS = 12
# To take an old process for dead too soon could apply a verb twice, so it gets longer.
_OLD_PROCESS_SILENT_SECONDS = 45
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
    is_current: bool = True  # False for a process of the first release

    @property
    def alive(self) -> bool:
        return not self.has_left and time.time() - self.seen_at < _SILENT_SECONDS


@dataclass(frozen=True)
class Peers:
    """What a process must know of the live processes that share its store."""

    workers_are_current: bool = False  # none is of the first release
    all_are_current: bool = False  # nor is any API process
    had_old_process: bool = False  # within the last hour
    api_url: str | None = None


class Presence:
    """The heartbeats of the processes that share the store."""

    def __init__(self, database: Database) -> None:
        self._database = database
        # As of this process's last heartbeat. That is recent enough, because a process of the first
        # release cannot start on a store that has been migrated.
        self.peers = Peers()
        self.beats = 0  # how many of this process's heartbeats have reached the store

    async def known(self, role: Role) -> list[Process]:
        """Returns a role's processes: first those that have not left, most recently seen first."""
        return await self._database.read(lambda connection: _known(connection, role))

    async def current_peers(self) -> Peers:
        """Returns the live processes as they are now."""
        return await self._database.read(self._peers)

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
            def work(connection: Connection) -> Peers:
                offset = _clock_offset(connection)
                since = max(started_at, self._database.failed_at)
                times = {"started_at": since - offset, "seen_at": time.time() - offset}
                long_gone = processes.c.seen_at < times["seen_at"] - _REMEMBERED_SECONDS
                connection.execute(
                    delete(processes)
                    .filter_by(role=role)
                    .where(or_(long_gone, processes.c.name == name))
                )
                row = {"role": role, "name": name, "has_left": has_left, "protocol": _PROTOCOL}
                connection.execute(insert(processes).values(**row, **times))
                return self._peers(connection)

            with contextlib.suppress(Unavailable):
                self.peers = await self._database.write(work)
                self.beats += 1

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

    def _peers(self, connection: Connection) -> Peers:
        workers = _known(connection, "worker")
        apis = _known(connection, "api")
        return Peers(
            workers_are_current=not any(map(self._is_old_and_may_live, workers)),
            all_are_current=not any(map(self._is_old_and_may_live, (*workers, *apis))),
            had_old_process=not all(process.is_current for process in (*workers, *apis)),
            api_url=min((api.name for api in apis if api.alive), default=None),
        )

    def _is_old_and_may_live(self, process: Process) -> bool:
        if process.is_current or process.has_left:
            return False
        # No process can send a heartbeat while the store is away.
        silent_since = max(process.seen_at, self._database.failed_at)
        return time.time() - silent_since < _OLD_PROCESS_SILENT_SECONDS


def _known(connection: Connection, role: Role) -> list[Process]:
    rows = connection.execute(_LATEST, {"role": role}).all()
    offset = _clock_offset(connection)
    return [
        Process(
            name=row.name,
            started_at=row.started_at + offset,
            seen_at=row.seen_at + offset,
            has_left=row.has_left,
            is_current=row.protocol is not None,
        )
        for row in rows
    ]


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
