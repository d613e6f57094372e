"""Runs the store's transactions on SQLite."""

import asyncio
import threading
from collections import deque
from collections.abc import Awaitable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from sqlalchemy import URL, Connection, Select, create_engine, event

from adapters.store import direct
from adapters.store.database import Database, T, Work

# What one write returned, or the exception that it raised.
_Outcome = tuple[Any, Exception | None]


class Sqlite(Database):
    """A SQLite database, with one thread that writes and three that read.

    A whole transaction runs in one thread, where an async driver would switch threads for each
    statement. Queued writes share one commit, each under its own savepoint. No write returns
    before that commit is on disk.
    """

    def __init__(self, url: URL) -> None:
        self._engine = create_engine(url, connect_args={"timeout": 20, "isolation_level": None})
        self._writer = ThreadPoolExecutor(1)
        self._readers = ThreadPoolExecutor(3)
        self._connections: dict[int, Connection] = {}  # by thread
        self._queued_writes: deque[tuple[Work[Any], Future[Any]]] = deque()
        event.listen(self._engine, "connect", self._configure)

    @staticmethod
    def _configure(connection: Any, _record: object) -> None:
        connection.executescript(
            "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON"
        )

    async def glance(self, work: Work[T]) -> T:
        """Runs a short read on the event loop's own thread.

        Switching to a thread and back costs three times as much as the read, and in WAL mode no
        writer can block a reader.
        """
        with self._reporting_outages():
            return self._read(work)

    async def look_up(self, query: Select[str], key: str) -> str | None:
        """Runs the query on the event loop's own thread, and on the driver's own cursor."""
        with self._reporting_outages():
            found: str | None = direct.scalar(self._connection(), query, {"key": key})
        return found

    def _connection(self) -> Connection:
        """Returns this thread's own connection, which is quicker than taking one from a pool."""
        thread = threading.get_ident()
        if thread not in self._connections:
            self._connections[thread] = self._engine.connect()
        return self._connections[thread]

    def _run(self, work: Work[T], writing: bool) -> Awaitable[T]:
        if not writing:
            return asyncio.wrap_future(self._readers.submit(self._read, work))
        future = Future[T]()
        self._queued_writes.append((work, future))
        self._writer.submit(self._drain_write_queue)
        return asyncio.wrap_future(future)

    def _read(self, work: Work[T]) -> T:
        connection = self._connection()
        with connection.begin():
            return work(connection)

    def _drain_write_queue(self) -> None:
        """Commits all queued writes as one batch, and gives each caller its outcome."""
        batch = []
        for _ in range(len(self._queued_writes)):
            work, future = self._queued_writes.popleft()
            if future.set_running_or_notify_cancel():
                batch.append((work, future))
        if not batch:
            return
        try:
            outcomes = self._commit_batch([work for work, _ in batch])
        except Exception as error:
            outcomes = [(None, error)] * len(batch)
        for (_, future), (result, failure) in zip(batch, outcomes, strict=True):
            if failure:
                future.set_exception(failure)
            else:
                future.set_result(result)

    def _commit_batch(self, batch: list[Work[Any]]) -> list[_Outcome]:
        """Runs the writes in one transaction. A write that fails is rolled back alone."""
        connection = self._connection()
        outcomes: list[_Outcome] = []
        with connection.begin():
            cursor = connection.connection.cursor()
            cursor.execute("BEGIN IMMEDIATE")
            if len(batch) == 1:
                return [(batch[0](connection), None)]
            for work in batch:
                cursor.execute("SAVEPOINT one")
                try:
                    outcomes.append((work(connection), None))
                except Exception as error:
                    # This raises if SQLite has aborted the whole transaction, as on a full disk.
                    cursor.execute("ROLLBACK TO one")
                    outcomes.append((None, error))
        return outcomes

    async def aclose(self) -> None:
        self._writer.shutdown()
        self._readers.shutdown()
        for connection in self._connections.values():
            connection.close()
        self._engine.dispose()
