"""Holds a task's forge lock, so that two processes never create the same thing on its forge."""

import contextlib
from collections.abc import AsyncIterator

from adapters.concurrency import locked
from adapters.data_folder import DataFolder
from adapters.store.store import Store
from domain.task.model import Task


@contextlib.asynccontextmanager
async def locked_task(store: Store, data: DataFolder, task_id: str) -> AsyncIterator[Task]:
    """Takes the task's forge lock, and yields the task as it is after the wait for that lock."""
    task = await store.tasks.get(task_id)
    async with locked(data.forge_lock(task.alias)):
        yield await store.tasks.get(task_id)
