"""Runs a plain function as one transaction, on SQLite or PostgreSQL.

Writes take turns under one lock. That makes a claim atomic, and makes row numbers follow the order of commits.
"""

import asyncio
import contextlib
import re
import sqlite3
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, create_engine, event, make_url
from sqlalchemy.exc import DBAPIError, IntegrityError, ProgrammingError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from adapters.concurrency import finish
from domain.errors import BadInput, Unavailable

T = TypeVar("T")
Work = Callable[[Connection], T]

_SEVERAL_HOSTS = re.compile(
    r"(?P<start>postgres[^:]*://(?:[^@]*@)?)(?P<hosts>[^/?@]*,[^/?@]*)(?P<rest>(?:/[^@?]*)?(?:\?.*)?)"
)


class Database(ABC):
    outages: tuple[type[Exception], ...] = (sqlite3.OperationalError,)  # of the driver itself
    failed_at = 0.0  # when this process last found it away

    async def read(self, work: Work[T]) -> T:
        with self._guarded():
            return await finish(self._run(work, writing=False))

    async def glance(self, work: Work[T]) -> T:
        """A read of a few rows by an index. It may hold up the event loop while it lasts."""
        return await self.read(work)

    async def write(self, work: Work[T]) -> T:
        with self._guarded():
            return await finish(self._run(work, writing=True))

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (IntegrityError, ProgrammingError):
            raise
        except Exception as error:
            if not isinstance(error, (DBAPIError, PoolTimeout, OSError, *self.outages)):
                raise
            self.failed_at = time.time()
            cause = error.orig if isinstance(error, DBAPIError) else error
            raise Unavailable(
                f"The store is not available ({cause}). Check it and `store.url`."
            ) from error

    @abstractmethod
    def _run(self, work: Work[T], writing: bool) -> Awaitable[T]: ...

    @abstractmethod
    async def aclose(self) -> None: ...


class Sqlite(Database):
    """A whole transaction runs in one thread: an async driver would change threads for each statement.

    Writes that are waiting share one commit, each under a savepoint, and none is answered before that is on disk.
    """

    def __init__(self, url: URL) -> None:
        self._engine = create_engine(url, connect_args={"timeout": 20, "isolation_level": None})
        self._writer, self._readers = ThreadPoolExecutor(1), ThreadPoolExecutor(3)
        self._writing: Connection | None = None
        self._glancing: Connection | None = None
        self._waiting: deque[tuple[Work[Any], Future[Any]]] = deque()
        event.listen(self._engine, "connect", self._configure)

    @staticmethod
    def _configure(connection: Any, _record: object) -> None:
        connection.executescript(
            "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON"
        )

    async def glance(self, work: Work[T]) -> T:
        """The way to a thread and back costs three times as much as the read, and under WAL no writer can block it."""
        with self._guarded():
            self._glancing = self._glancing or self._engine.connect()
            with self._glancing.begin():
                return work(self._glancing)

    def _run(self, work: Work[T], writing: bool) -> Awaitable[T]:
        if not writing:
            return asyncio.wrap_future(self._readers.submit(self._read, work))
        self._waiting.append((work, answer := Future[T]()))
        self._writer.submit(self._write_waiting)
        return asyncio.wrap_future(answer)

    def _read(self, work: Work[T]) -> T:
        with self._engine.connect() as connection:
            return work(connection)

    def _write_waiting(self) -> None:
        waiting = (self._waiting.popleft() for _ in range(len(self._waiting)))
        group = [
            (work, answer) for work, answer in waiting if answer.set_running_or_notify_cancel()
        ]
        try:
            outcomes = self._write([work for work, _ in group]) if group else []
        except Exception as error:
            outcomes = [(None, error)] * len(group)
        for (_, answer), (result, failure) in zip(group, outcomes, strict=True):
            answer.set_exception(failure) if failure else answer.set_result(result)

    def _write(self, group: list[Work[Any]]) -> list[tuple[Any, Exception | None]]:
        connection = self._writing = self._writing or self._engine.connect()
        outcomes: list[tuple[Any, Exception | None]] = []
        with connection.begin():
            (cursor := connection.connection.cursor()).execute("BEGIN IMMEDIATE")
            if len(group) == 1:
                return [(group[0](connection), None)]
            for work in group:
                cursor.execute("SAVEPOINT one")
                try:
                    outcomes.append((work(connection), None))
                except Exception as error:
                    cursor.execute(
                        "ROLLBACK TO one"
                    )  # fails if SQLite has given up the whole, as on a full disk
                    outcomes.append((None, error))
        return outcomes

    async def aclose(self) -> None:
        self._writer.shutdown()
        self._readers.shutdown()
        for connection in filter(None, (self._writing, self._glancing)):
            connection.close()
        self._engine.dispose()


def connect(location: str | Path) -> Database:
    try:
        url = (
            URL.create("sqlite", database=str(location))
            if isinstance(location, Path)
            else _parse(location)
        )
    except ValueError as error:
        raise BadInput(f"`store.url` is not a database URL: {error}.") from None
    if url.drivername == "sqlite":
        return Sqlite(url)
    from adapters.store.postgres import Postgres  # slow to import

    return Postgres(url)


def _parse(location: str) -> URL:
    """Parses a URL. SQLAlchemy cannot read libpq's `one:5432,two:5432`, so that moves into the query."""
    if found := _SEVERAL_HOSTS.fullmatch(location):
        return make_url(found["start"] + found["rest"]).update_query_dict({"host": found["hosts"]})
    return make_url(location)
