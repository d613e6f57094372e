"""Tells waiters that a task has changed: at once for this process's writes, soon for another's."""

import asyncio
import contextlib
from collections.abc import Collection, Iterator

from sqlalchemy import Connection, func, select

from adapters.store.database import Database
from adapters.store.schema import events

_POLL_SECONDS = 0.2
ANY_TASK = ""


class TaskWatcher:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._watchers: dict[str, set[asyncio.Event]] = {}
        self._last_event: int | None = None

    @contextlib.contextmanager
    def watch(self, task_id: str) -> Iterator[asyncio.Event]:
        """The event is set on each change. Start watching before reading, or a change can slip between."""
        changed = asyncio.Event()
        watchers = self._watchers.setdefault(task_id, set())
        watchers.add(changed)
        try:
            yield changed
        finally:
            watchers.remove(changed)
            if not watchers:
                del self._watchers[task_id]

    def announce(self, task_ids: Collection[str]) -> None:
        for task_id in (*task_ids, ANY_TASK) if task_ids else ():
            for changed in self._watchers.get(task_id, ()):
                changed.set()

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if self._watchers:
                news = await self._database.read(self._read_news)
                self.announce(self._watchers if news is None else news)

    def _read_news(self, connection: Connection) -> set[str] | None:
        """None, the first time: anything may have changed."""
        if self._last_event is None:
            self._last_event = connection.scalar(select(func.max(events.c.id))) or 0
            return None
        query = select(events.c.id, events.c.task_id).where(events.c.id > self._last_event)
        news = connection.execute(query).all()
        self._last_event = max((event.id for event in news), default=self._last_event)
        return {event.task_id for event in news}
