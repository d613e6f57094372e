"""Wakes those who wait for a task to change.

This process's writes wake them at once. Other processes' writes are found by polling.
"""

import asyncio
import contextlib
from collections.abc import Collection, Iterator

from sqlalchemy import Connection, bindparam, func, select

from adapters.store.database import Database
from adapters.store.schema import events

_POLL_SECONDS = 0.2
ANY_TASK = ""
_EVENTS_AFTER = select(events.c.id, events.c.task_id).where(events.c.id > bindparam("last"))


class TaskWatcher:
    """The registry of waiters, by task id. A waiter for `ANY_TASK` wakes on every change."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._watchers: dict[str, set[asyncio.Event]] = {}
        self._last_event: int | None = None

    @contextlib.contextmanager
    def watch(self, task_id: str) -> Iterator[asyncio.Event]:
        """Yields an event that is set each time the task changes.

        Start watching before reading the task, or a change in between can be missed.
        """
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
        """Wakes the waiters of these tasks."""
        if not task_ids:
            return
        for task_id in (*task_ids, ANY_TASK):
            for changed in self._watchers.get(task_id, ()):
                changed.set()

    async def follow(self) -> None:
        """Polls the events table for other processes' changes, until it is cancelled."""
        is_up_to_date = False
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if not self._watchers:
                is_up_to_date = False
                continue
            # A glance is cheaper, but a backlog of events would block the event loop.
            read = self._database.glance if is_up_to_date else self._database.read
            task_ids = await read(self._read_changed_ids)
            self.announce(self._watchers if task_ids is None else task_ids)
            is_up_to_date = True

    def _read_changed_ids(self, connection: Connection) -> set[str] | None:
        """Returns the ids of the tasks that changed since the last call.

        The first call returns None, which means that any task may have changed.
        """
        if self._last_event is None:
            self._last_event = connection.scalar(select(func.max(events.c.id))) or 0
            return None
        new_events = connection.execute(_EVENTS_AFTER, {"last": self._last_event}).all()
        self._last_event = max((event.id for event in new_events), default=self._last_event)
        return {event.task_id for event in new_events}
