"""Removes what is old enough, of tasks that have ended."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterable
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.git.mirror import Mirror
from adapters.resources import Resources
from adapters.store import event_log

_EVERY_SECONDS = 3600
_DAY = 24 * 3600


async def keep_pruning(resources: Resources) -> None:
    while True:
        await prune(resources)
        await asyncio.sleep(_EVERY_SECONDS)


async def prune(resources: Resources) -> None:
    data, days = resources.data, resources.config.retention
    said = [*data.root.glob("logs/*"), *data.root.glob("conversations/*")]
    for paths, kept_days in (
        (said, days.logs_days),
        (list(data.root.glob("rescued/*")), days.workspaces_days),
    ):
        async for path in _expired(resources, paths, kept_days):
            await in_thread(remove, path)
    for mirror in map(Mirror, data.root.glob("mirrors/*.git")):
        async for namespace in _expired(
            resources, mirror.path.glob("refs/namespaces/*"), days.refs_days
        ):
            await mirror.forget(namespace.name)
    before = time.time() - days.events_days * _DAY
    while days.events_days and await resources.store.database.write(
        lambda link: event_log.forget_some(link, before)
    ):
        pass


async def _expired(resources: Resources, paths: Iterable[Path], days: float) -> AsyncIterator[Path]:
    """Each path's name begins with its task's alias."""
    before = time.time() - days * _DAY
    for path in list(paths) if days else ():
        task = None
        with contextlib.suppress(FileNotFoundError):  # another worker was first
            task = (
                await resources.store.tasks.find(path.name[:8])
                if path.stat().st_mtime < before
                else None
            )
        if (
            task
            and task.state.ended
            and not task.stage
            and not task.is_busy
            and task.updated_at.timestamp() < before
        ):
            yield path
        await asyncio.sleep(0)
