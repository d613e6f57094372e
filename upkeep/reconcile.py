"""Brings the engine and the disk into line with the store, at start-up and from then on.

This is a loop in the worker and not a workflow, because it must work when the engine has lost
everything. It only reads from the engine, unless it finds something amiss.
"""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable, Iterable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Protocol

from adapters.dependencies import HasEngine
from adapters.engine.client import Engine
from adapters.store.store import Store
from domain import workflow_ids
from domain.errors import Unavailable
from domain.signals import operation_workflow_of
from upkeep.orphaned_sites import SweepNeeds, remove_orphaned_sites
from upkeep.retention import erase_deleted_tasks, forget_old_invocations

_PERIOD_SECONDS = 5
_ROUNDS_PER_FULL_SCAN = 12
_MOST_SKIPPED_LISTINGS = 9


class _Needs(SweepNeeds, HasEngine, Protocol):
    pass


class _Kind(NamedTuple):
    """One kind of workflow, and the rows that need one to be open."""

    open_rows: Callable[[Store], Awaitable[Iterable[str]]]
    workflow_id: Callable[[str], str]
    follows_tasks: bool = False  # it sleeps until a task wakes it


async def _operation_workflows(store: Store) -> list[str]:
    return list(filter(None, map(operation_workflow_of, await store.tasks.busy())))


# A child workflow is not here, because its parent starts it again.
_KINDS = (
    _Kind(lambda store: store.tasks.unfinished(), workflow_ids.task_workflow_id),
    _Kind(_operation_workflows, str),
    _Kind(lambda store: store.runs.unfinished(), workflow_ids.pipeline_workflow_id, True),
    _Kind(lambda store: store.races.unfinished(), workflow_ids.race_workflow_id, True),
    _Kind(lambda store: store.plans.unfinished(), workflow_ids.plan_workflow_id, True),
    _Kind(lambda store: store.merge_queues.unfinished(), str, True),
    _Kind(lambda store: store.schedules.unfinished(), str),
    _Kind(lambda store: store.invocations.running_alone(), workflow_ids.invocation_workflow_id),
)
# No row says whether this kind has work left, so it is started again whenever it is cut off.
_FORGE_PREFIX = workflow_ids.forge_workflow_id("")


class ListingSchedule:
    """Decides whether a full scan lists the engine's open workflows.

    Listing thousands of workflows is slow. It is skipped for a while if the rows that need a
    workflow, and the number of open workflows, are the same as at the last listing.
    """

    def __init__(self, store: Store, engine: Engine) -> None:
        self._store = store
        self._engine = engine
        self._last_listed: tuple[set[str], int] | None = None
        self._skipped = 0

    async def is_due(self) -> bool:
        needed = await _workflow_ids(self._store, _KINDS)
        if not needed:
            return False
        current = (needed, await self._engine.count_open_workflows())
        is_unchanged = current == self._last_listed and current[1] >= len(needed)
        if is_unchanged and self._skipped < _MOST_SKIPPED_LISTINGS:
            self._skipped += 1
            return False
        self._last_listed = current
        self._skipped = 0
        return True


async def reconcile_forever(resources: _Needs) -> None:
    """Removes what no task owns, and restarts the workflows that open rows have lost."""
    store = resources.store
    engine = resources.engine
    unremovable: set[str] = set()
    listings = ListingSchedule(store, engine)
    unsearchable = None
    peers = None
    for round_number in itertools.count():
        peers_changed = store.presence.peers != peers
        peers = store.presence.peers
        is_full_scan = peers_changed or round_number % _ROUNDS_PER_FULL_SCAN == 0
        await remove_orphaned_sites(resources, unremovable, is_full_scan)
        await erase_deleted_tasks(store, resources.data)
        if is_full_scan and peers.had_old_process:
            await store.tasks.note_old_operations()
        await restart_lost_workflows(store, engine, is_full_scan and await listings.is_due())
        if peers_changed:
            await _wake_task_followers(store)
        if is_full_scan:
            await forget_old_invocations(store, resources.data)
            with contextlib.suppress(Unavailable):
                unsearchable = await _make_tasks_searchable(store, engine, unsearchable)
        await asyncio.sleep(_PERIOD_SECONDS)


async def restart_lost_workflows(store: Store, engine: Engine, is_full_scan: bool) -> None:
    """Starts the workflow of each open row that has none.

    Between full scans, only the workflows that were just cut off are looked at. The engine's lists
    can lag, but waking a workflow that is alive does no harm.
    """
    cut_off = await engine.cut_off_since(datetime.now(UTC) - timedelta(seconds=4 * _PERIOD_SECONDS))
    if not (cut_off or is_full_scan):
        return
    needed = await _workflow_ids(store, _KINDS)
    lost = {name for name in cut_off if name in needed or name.startswith(_FORGE_PREFIX)}
    if is_full_scan and needed:
        lost |= needed - await engine.open_workflows()
    if lost:
        await store.tasks.wake_workflows(lost)


async def _wake_task_followers(store: Store) -> None:
    """Has every run, race, plan and merge queue read its row again.

    At start-up, a new config or a restored backup can have changed what it should do. And a process
    of the first release settles a task without waking anything.
    """
    kinds = [kind for kind in _KINDS if kind.follows_tasks]
    if followers := await _workflow_ids(store, kinds):
        await store.tasks.wake_workflows(followers, start=False)


async def _workflow_ids(store: Store, kinds: Iterable[_Kind]) -> set[str]:
    """Returns the ids of the workflows that should be open."""
    return {kind.workflow_id(row) for kind in kinds for row in await kind.open_rows(store)}


async def _make_tasks_searchable(
    store: Store, engine: Engine, earlier: set[str] | None
) -> set[str] | None:
    """Registers the search attributes, and wakes the open workflows that have set none yet.

    Returns those workflows' ids, as `earlier` for the next call, or None if none can set any.
    While that list shrinks by itself, the engine is only busy, and wakes would add to its work.
    """
    if await engine.register_search_attributes() or not store.presence.peers.workers_are_current:
        return None
    unsearchable = await engine.tasks_without_search_attributes()
    stuck = unsearchable if earlier is None else earlier & unsearchable
    is_shrinking = earlier is not None and len(unsearchable) < len(earlier)
    if stuck and not is_shrinking:
        await store.tasks.wake_workflows(stuck, start=False)
    return unsearchable
