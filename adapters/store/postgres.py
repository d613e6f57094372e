"""The store on PostgreSQL."""

import asyncio

import asyncpg
from sqlalchemy import URL
from sqlalchemy.ext.asyncio import create_async_engine

from adapters.store.database import Database, T, Work

# The time limit takes the lock away from a process that freezes, or whose machine dies, while it has it.
_TAKE_THE_LOCK = (
    "SELECT set_config('idle_in_transaction_session_timeout', '10s', true), "
    "pg_advisory_xact_lock(hashtext('shiftboss'))"
)


class Postgres(Database):
    outages = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)

    def __init__(self, url: URL) -> None:
        # asyncpg reads the URL itself, so that libpq's options such as `sslmode` work.
        dsn = url.set(drivername="postgresql").render_as_string(hide_password=False)
        self._engine = create_async_engine(
            "postgresql+asyncpg://",
            async_creator=lambda: asyncpg.connect(dsn, timeout=10, command_timeout=120),
            pool_pre_ping=True,
        )
        self._turn = asyncio.Lock()  # so that writers in line do not take the readers' connections

    async def _run(self, work: Work[T], writing: bool) -> T:
        if not writing:
            async with self._engine.connect() as connection:
                return await connection.run_sync(work)
        async with self._turn, self._engine.begin() as connection:
            await connection.exec_driver_sql(_TAKE_THE_LOCK)
            return await connection.run_sync(work)

    async def aclose(self) -> None:
        await self._engine.dispose()
