"""Reads the outbox, which lists the workflows that must be signalled about a change.

An entry is written in the same transaction as the change, and is removed once its signal is sent.
"""

import asyncio

from sqlalchemy import bindparam, delete, select

from adapters.store.database import Database
from adapters.store.schema import outbox

_OLDEST = select(outbox).filter_by(for_forge=bindparam("for_forge")).order_by(outbox.c.id).limit(50)
_REMOVE = delete(outbox).where(outbox.c.id == bindparam("entry"))


class Outbox:
    """The queue of signals that have not been sent yet."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.mail = asyncio.Event()  # set when this process adds an entry

    async def oldest(self, for_forge: bool = False) -> dict[int, str]:
        """Returns the task ids of the oldest entries, by entry id.

        With `for_forge`, returns the entries for tasks whose issue or pull request needs a check.
        """
        entries = await self._database.glance(
            lambda connection: connection.execute(_OLDEST, {"for_forge": for_forge}).all()
        )
        return {entry.id: entry.task_id for entry in entries}

    async def remove(self, entries: list[int]) -> None:
        """Removes the entries whose signals have been sent."""
        sent = [{"entry": entry} for entry in entries]
        await self._database.write(lambda connection: connection.execute(_REMOVE, sent).close())
