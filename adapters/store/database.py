"""Defines how the store runs a plain function as one transaction, on any kind of database.

Writes take turns under one lock. The lock makes a claim atomic, and makes row numbers follow the
order of commits.
"""

import contextlib
import sqlite3
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from sqlalchemy import Connection, Select
from sqlalchemy.exc import DBAPIError, IntegrityError, ProgrammingError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from adapters.concurrency import run_to_completion
from domain.errors import Unavailable

T = TypeVar("T")
Work = Callable[[Connection], T]


class Database(ABC):
    """The base class of `Sqlite` and `Postgres`. An outage is raised as `Unavailable`."""

    # The driver's own exceptions that mean an outage.
    outages: tuple[type[Exception], ...] = (sqlite3.DatabaseError,)
    # When this process last found the database unavailable.
    failed_at = 0.0

    async def read(self, work: Work[T]) -> T:
        """Runs a function that only reads, and returns its result."""
        with self._reporting_outages():
            return await run_to_completion(self._run(work, writing=False))

    async def glance(self, work: Work[T]) -> T:
        """Runs a read of a few rows by an index. The read may block the event loop."""
        return await self.read(work)

    @abstractmethod
    async def look_up(self, query: Select[str], key: str) -> str | None:
        """Returns the text that a query finds by its one parameter, `key`, as fast as can be.

        The query must be a constant, since it is compiled once and kept.
        """

    async def write(self, work: Work[T]) -> T:
        """Runs a function under the write lock, commits, and returns the function's result."""
        with self._reporting_outages():
            return await run_to_completion(self._run(work, writing=True))

    @contextlib.contextmanager
    def _reporting_outages(self) -> Iterator[None]:
        """Turns the errors that mean an outage into `Unavailable`, and records the time."""
        try:
            yield
        except (IntegrityError, ProgrammingError):
            raise
        except Exception as error:
            if not isinstance(error, (DBAPIError, PoolTimeout, OSError, *self.outages)):
                raise
            self.failed_at = time.time()
            cause = error.orig if isinstance(error, DBAPIError) else error
            reason = str(cause) or "it did not answer"
            raise Unavailable(
                f"The store is not available ({reason}). Check it and `store.url`."
            ) from error

    @abstractmethod
    def _run(self, work: Work[T], writing: bool) -> Awaitable[T]:
        """Calls the function with a connection, which holds the write lock if `writing`."""

    @abstractmethod
    async def aclose(self) -> None:
        """Closes all connections."""
