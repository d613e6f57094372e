"""Stores the config's latest reloads, with each process's reply to them."""

from collections.abc import Callable

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from adapters.store import audit
from adapters.store.database import Database
from adapters.store.schema import reloads
from domain.errors import Unavailable
from domain.reloads import Reload, Reply

ACTION = "reload"
TARGET = "config"

_KEPT = 50
_AFTER = select(reloads).where(reloads.c.number > bindparam("after")).order_by(reloads.c.number)


class Reloads:
    """The latest reloads, numbered in the order in which they were asked for."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def begin(self, by: str) -> int:
        """Asks every process to check its file, and returns the reload's number."""

        def work(connection: Connection) -> int:
            number = (connection.scalar(select(func.max(reloads.c.number))) or 0) + 1
            connection.execute(delete(reloads).where(reloads.c.number <= number - _KEPT))
            document = Reload(by=by).model_dump_json()
            connection.execute(insert(reloads).values(number=number, document=document))
            return number

        return await self._database.write(work)

    async def after(self, number: int) -> dict[int, Reload]:
        """Returns the reloads that have a higher number, oldest first."""
        rows = await self._database.read(
            lambda connection: connection.execute(_AFTER, {"after": number}).all()
        )
        return {row.number: Reload.model_validate_json(row.document) for row in rows}

    async def get(self, number: int) -> Reload:
        return await self._database.read(lambda connection: _load(connection, number))

    async def reply(self, number: int, process_id: str, reply: Reply) -> Reload:
        """Stores a process's reply, in place of its earlier one."""
        return await self._change(
            number, lambda _, reload: reload.but(replies=reload.replies | {process_id: reply})
        )

    async def decide(self, number: int) -> Reload:
        """Accepts the reload unless a process has found a problem, and audits the decision."""

        def work(connection: Connection, reload: Reload) -> Reload:
            if reload.refusal:
                audit.add(connection, reload.by, ACTION, TARGET, reload.refusal, "refused")
                return reload.but(state="refused")
            detail = f"Changed: {', '.join(reload.changed) or 'nothing'}."
            if reload.needs_restart:
                detail = f"Needs a restart: {', '.join(reload.needs_restart)}. {detail}"
            audit.add(connection, reload.by, ACTION, TARGET, detail)
            return reload.but(state="accepted")

        return await self._change(number, work)

    async def stop_waiting(self, number: int) -> Reload:
        """Marks the reload as reported, so that a process which replies later knows it is late."""
        return await self._change(number, lambda _, reload: reload.but(is_reported=True))

    async def _change(self, number: int, change: Callable[[Connection, Reload], Reload]) -> Reload:
        def work(connection: Connection) -> Reload:
            reload = change(connection, _load(connection, number))
            row = update(reloads).filter_by(number=number)
            connection.execute(row.values(document=reload.model_dump_json()))
            return reload

        return await self._database.write(work)


def _load(connection: Connection, number: int) -> Reload:
    document = connection.scalar(select(reloads.c.document).filter_by(number=number))
    if document is None:
        raise Unavailable(f"Over {_KEPT} later reloads have overtaken this one. Try again.")
    return Reload.model_validate_json(document)
