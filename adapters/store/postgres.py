"""Runs the store's transactions on PostgreSQL."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import AsyncIterator

import asyncpg
from sqlalchemy import URL, Dialect, Select
from sqlalchemy.ext.asyncio import create_async_engine

from adapters.concurrency import run_to_completion
from adapters.store.database import Database, T, Work
from adapters.store.postgres_url import ConnectionSettings, read_url
from domain.errors import BadInput

# The timeout frees the lock if the process that holds it freezes, or its machine dies.
_TAKE_THE_LOCK = (
    "SELECT set_config('idle_in_transaction_session_timeout', '10s', true), "
    "pg_advisory_xact_lock(hashtext('shiftboss'))"
)
_LOOK_UP_SECONDS = 20
_TRY_NEXT_HOST = (OSError, asyncpg.CannotConnectNowError, asyncpg.TargetServerAttributeNotMatched)
_SOCKET_OPTIONS = {
    "keepalives_idle": "TCP_KEEPIDLE",
    "keepalives_interval": "TCP_KEEPINTVL",
    "keepalives_count": "TCP_KEEPCNT",
    "tcp_user_timeout": "TCP_USER_TIMEOUT",
}


class Postgres(Database):
    """A PostgreSQL database. Writers in all processes share one advisory lock."""

    outages = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)

    def __init__(self, url: URL) -> None:
        settings = read_url(url)
        self._engine = create_async_engine(
            "postgresql+asyncpg://", async_creator=lambda: _connect(settings), pool_pre_ping=True
        )
        # Writers queue here, so that they do not take the readers' connections while they wait.
        self._write_lock = asyncio.Lock()
        self._write_timeouts = 0
        self._settings = settings
        self._look_up_pool: asyncpg.Pool | None = None

    async def look_up(self, query: Select[str], key: str) -> str | None:
        """Runs the query in one round trip, where `read` adds a ping and a transaction."""
        if self._look_up_pool is None:
            self._look_up_pool = asyncpg.create_pool(
                min_size=0,
                max_size=5,
                connect=lambda *_, **__: _connect(self._settings),
                reset=lambda _: asyncio.sleep(0),  # a look-up leaves nothing to reset
            )
        with self._reporting_outages():
            pool = await self._look_up_pool
            return await run_to_completion(_fetch(pool, _sql_of(query, self._engine.dialect), key))

    async def _run(self, work: Work[T], writing: bool) -> T:
        if not writing:
            async with self._engine.connect() as connection:
                return await connection.run_sync(work)
        async with self._turn_to_write(), self._engine.begin() as connection:
            await connection.exec_driver_sql(_TAKE_THE_LOCK)
            return await connection.run_sync(work)

    @contextlib.asynccontextmanager
    async def _turn_to_write(self) -> AsyncIterator[None]:
        """Waits for this process's earlier writers, and fails at once if one of them timed out.

        A server that has gone silent would otherwise cost each writer in the queue a whole timeout.
        """
        timeouts = self._write_timeouts
        async with self._write_lock:
            if self._write_timeouts != timeouts:
                raise TimeoutError
            try:
                yield
            except TimeoutError:
                self._write_timeouts += 1
                raise

    async def aclose(self) -> None:
        if self._look_up_pool is not None:
            self._look_up_pool.terminate()
        await self._engine.dispose()


@functools.cache
def _sql_of(query: Select[str], dialect: Dialect) -> str:
    return str(query.compile(dialect=dialect))


async def _fetch(pool: asyncpg.Pool, sql: str, key: str) -> str | None:
    """Runs a look-up. Nothing pings these connections, so only a timeout finds a dead one."""
    async with pool.acquire(timeout=_LOOK_UP_SECONDS) as connection:
        try:
            found: str | None = await connection.fetchval(sql, key, timeout=_LOOK_UP_SECONDS)
        except TimeoutError:
            connection.terminate()
            raise
    return found


async def _connect(settings: ConnectionSettings) -> asyncpg.Connection:
    """Connects to the first host that accepts.

    asyncpg's own failover would let one silent host use up the timeout of them all.
    """
    *others, last = settings.dsns
    for dsn in others:
        with contextlib.suppress(*_TRY_NEXT_HOST):
            return await _connect_to(dsn, settings)
    return await _connect_to(last, settings)


async def _connect_to(dsn: str, settings: ConnectionSettings) -> asyncpg.Connection:
    try:
        connection = await asyncpg.connect(dsn, timeout=settings.timeout, command_timeout=120)
    except TimeoutError as error:
        raise TimeoutError(str(error) or f"it did not answer within {settings.timeout} s") from None
    except asyncpg.SyntaxOrAccessError as error:
        raise BadInput(
            f"PostgreSQL refuses `store.url`: {error}. Check its options and its user."
        ) from None
    try:
        _set_tcp_options(connection, settings.tcp)
    except (OSError, OverflowError, TypeError) as error:
        connection.terminate()
        raise BadInput(
            f"This system refuses the keepalive options in `store.url`: {error}."
        ) from None
    return connection


def _set_tcp_options(connection: asyncpg.Connection, options: dict[str, int]) -> None:
    """Sets libpq's keepalive options. As in libpq, 0 leaves the system's default."""
    if not options:
        return
    stream = connection._transport.get_extra_info("socket")  # asyncpg has no public way to it
    if stream.family == socket.AF_UNIX:
        return
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, int(options.get("keepalives") != 0))
    for name, constant in _SOCKET_OPTIONS.items():
        if options.get(name, 0) > 0 and hasattr(socket, constant):  # macOS lacks some
            stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, constant), options[name])
