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
from domain import workflow_types
from domain.errors import Unavailable
from domain.signals import operation_workflow_of
from upkeep.orphaned_sites import SweepNeeds, remove_orphaned_sites
from upkeep.retention import erase_deleted_tasks, forget_old_invocations

_PERIOD_SECONDS = 5
_ROUNDS_PER_FULL_SCAN = 12


class _Needs(SweepNeeds, HasEngine, Protocol):
    pass


class _Kind(NamedTuple):
    """One kind of workflow, and the rows that need one."""

    open_rows: Callable[[Store], Awaitable[Iterable[str]]]
    workflow_id: Callable[[str], str]
    stays_open: bool = True  # False if it closes whenever it has caught up with its row


async def _operation_workflows(store: Store) -> list[str]:
    return list(filter(None, map(operation_workflow_of, await store.tasks.busy())))


# A child workflow is not here, because its parent starts it again.
_KINDS = (
    _Kind(lambda store: store.tasks.unfinished(), workflow_types.task_workflow_id),
    _Kind(_operation_workflows, str),
    _Kind(lambda store: store.tasks.ids_on_forge(), workflow_types.forge_workflow_id, False),
    _Kind(lambda store: store.runs.unfinished(), workflow_types.pipeline_workflow_id),
    _Kind(lambda store: store.races.unfinished(), workflow_types.race_workflow_id),
    _Kind(lambda store: store.invocations.running_alone(), workflow_types.invocation_workflow_id),
)


async def reconcile_forever(resources: _Needs) -> None:
    """Removes what no task owns, and restarts the workflows that open rows have lost."""
    store = resources.store
    engine = resources.engine
    unremovable: set[str] = set()
    peers = store.presence.peers
    for round_number in itertools.count():
        # A process that has just come or gone may have left something undone.
        is_full_scan = round_number % _ROUNDS_PER_FULL_SCAN == 0 or store.presence.peers != peers
        peers = store.presence.peers
        await remove_orphaned_sites(resources, unremovable)
        await erase_deleted_tasks(store, resources.data)
        await restart_lost_workflows(store, engine, is_full_scan)
        if is_full_scan:
            await forget_old_invocations(store, resources.data)
            with contextlib.suppress(Unavailable):
                await _make_tasks_searchable(store, engine)
        await asyncio.sleep(_PERIOD_SECONDS)


async def restart_lost_workflows(store: Store, engine: Engine, is_full_scan: bool) -> None:
    """Starts the workflow of each open row that has none.

    Between full scans, only the workflows that were just cut off are looked at. The engine's lists
    can lag, but waking a workflow that is alive does no harm.
    """
    recently = datetime.now(UTC) - timedelta(seconds=4 * _PERIOD_SECONDS)
    needed: set[str] = set()
    needed_open: set[str] = set()
    for kind in _KINDS:
        workflow_ids = set(map(kind.workflow_id, await kind.open_rows(store)))
        needed |= workflow_ids
        if kind.stays_open:
            needed_open |= workflow_ids
    if not needed:
        return

    lost = needed & await engine.cut_off_since(recently)
    if is_full_scan:
        lost |= needed_open - await engine.open_workflows()
    if lost:
        await store.tasks.wake_workflows(lost)


async def _make_tasks_searchable(store: Store, engine: Engine) -> None:
    """Registers the search attributes, and wakes the open workflows that have set none yet."""
    if await engine.register_search_attributes() or not store.presence.peers.workers_are_current:
        return
    if unsearchable := await engine.tasks_without_search_attributes():
        await store.tasks.wake_workflows(unsearchable, start=False)
