"""The workflows that have news to be told. An entry is written with the change, and goes once it is sent."""

import asyncio

from sqlalchemy import bindparam, delete, select

from adapters.store.database import Database
from adapters.store.schema import outbox

_OLDEST = select(outbox).filter_by(for_forge=bindparam("for_forge")).order_by(outbox.c.id).limit(50)
_REMOVE = delete(outbox).where(outbox.c.id == bindparam("entry"))


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.mail = asyncio.Event()  # set when this process adds an entry

    async def oldest(self, for_forge: bool = False) -> dict[int, str]:
        """Task ids, by entry."""
        entries = await self._database.glance(
            lambda link: link.execute(_OLDEST, {"for_forge": for_forge}).all()
        )
        return {entry.id: entry.task_id for entry in entries}

    async def remove(self, entries: list[int]) -> None:
        sent = [{"entry": entry} for entry in entries]
        await self._database.write(lambda connection: connection.execute(_REMOVE, sent).close())
