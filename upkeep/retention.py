"""Removes the files, refs and rows that have been kept for long enough."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Protocol

from adapters.concurrency import in_thread
from adapters.data_folder import DataFolder
from adapters.dependencies import HasConfig, HasDataFolder, HasStore
from adapters.files import remove
from adapters.git.mirror import Mirror
from adapters.store import event_log
from adapters.store.store import Store

_PERIOD_SECONDS = 3600
_DAY_SECONDS = 24 * 3600
_INVOCATIONS_KEPT = timedelta(days=1)


class _Needs(HasConfig, HasDataFolder, HasStore, Protocol):
    pass


async def keep_pruning(resources: _Needs) -> None:
    """Prunes once an hour, for ever."""
    while True:
        await prune(resources)
        await asyncio.sleep(_PERIOD_SECONDS)


async def prune(resources: _Needs) -> None:
    """Removes the logs, rescued clones, refs and events that are older than `[retention]` allows.

    A limit of 0 days keeps them for ever.
    """
    store = resources.store
    root = resources.data.root
    retention = resources.config.retention
    logs = [*root.glob("logs/*"), *root.glob("conversations/*")]
    rescued_clones = list(root.glob("rescued/*"))
    async for path in _expired(store, logs, retention.logs_days):
        await in_thread(remove, path)
    async for path in _expired(store, rescued_clones, retention.workspaces_days):
        await in_thread(remove, path)
    for mirror in map(Mirror, root.glob("mirrors/*.git")):
        namespaces = mirror.path.glob("refs/namespaces/*")
        async for namespace in _expired(store, namespaces, retention.refs_days):
            await mirror.forget(namespace.name)
    if retention.events_days:
        await _forget_events(store, retention.events_days)


async def erase_deleted_tasks(store: Store, data: DataFolder) -> None:
    """Erases the logs, conversation and rows of each deleted task. The mirror keeps its commits."""
    for task in await store.tasks.deleted():
        await in_thread(remove, data.log(task.alias))
        await in_thread(remove, data.checks_log(task.alias))
        await in_thread(remove, data.conversation(task.alias))
        await store.tasks.erase(task)


async def forget_old_invocations(store: Store, data: DataFolder) -> None:
    """Removes expired sessions, and day-old stand-alone invocations with their transcripts."""
    cutoff = datetime.now(UTC) - _INVOCATIONS_KEPT
    for invocation_id in await store.invocations.forget(cutoff):
        data.transcript(invocation_id).unlink(missing_ok=True)


async def _forget_events(store: Store, days: float) -> None:
    """Deletes old events in batches, so that no transaction is long."""
    cutoff = time.time() - days * _DAY_SECONDS
    while await store.database.write(
        lambda connection: event_log.delete_old_events(connection, cutoff)
    ):
        pass


async def _expired(store: Store, paths: Iterable[Path], days: float) -> AsyncIterator[Path]:
    """Yields the paths that have not changed for `days`, and whose task ended that long ago."""
    if not days:
        return
    cutoff = time.time() - days * _DAY_SECONDS
    for path in list(paths):
        if await _is_expired(store, path, cutoff):
            yield path
        await asyncio.sleep(0)  # a long list must not block the event loop


async def _is_expired(store: Store, path: Path, cutoff: float) -> bool:
    try:
        if path.stat().st_mtime >= cutoff:
            return False
    except FileNotFoundError:  # another worker has removed it
        return False
    alias = path.name[:8]
    task = await store.tasks.find(alias)
    if not task or not task.state.ended or task.stage or task.is_busy:
        return False
    return task.updated_at.timestamp() < cutoff
