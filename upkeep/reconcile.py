"""Brings the engine and the disk into line with the store, at start-up and from then on.

This is a loop in the worker and not a workflow, because it must work when the engine has lost
everything.
"""

import asyncio
import itertools
from datetime import UTC, datetime, timedelta
from typing import Protocol

from adapters.dependencies import HasEngine
from adapters.engine.client import Engine
from adapters.store.store import Store
from domain.workflow_types import task_workflow_id
from upkeep.orphaned_sites import SweepNeeds, remove_orphaned_sites
from upkeep.retention import erase_deleted_tasks, forget_old_invocations

_PERIOD_SECONDS = 5
_ROUNDS_PER_FULL_SCAN = 12


class _Needs(SweepNeeds, HasEngine, Protocol):
    pass


async def reconcile_forever(resources: _Needs) -> None:
    """Removes what no task owns, and restarts the workflows that open rows have lost."""
    store = resources.store
    engine = resources.engine
    unremovable: set[str] = set()
    for round_number in itertools.count():
        is_full_scan = round_number % _ROUNDS_PER_FULL_SCAN == 0
        await remove_orphaned_sites(resources, unremovable)
        await erase_deleted_tasks(store, resources.data)
        await _wake_orphaned_tasks(store, engine, is_full_scan)
        if is_full_scan:
            await _wake_other_workflows(store, engine)
            await forget_old_invocations(store, resources.data)
        await asyncio.sleep(_PERIOD_SECONDS)


async def _wake_orphaned_tasks(store: Store, engine: Engine, is_full_scan: bool) -> None:
    """Restarts the workflow of each unfinished task that has none running.

    Between full scans, only workflows that were just terminated are looked at. The engine's lists
    can lag, but waking a workflow that is alive does no harm.
    """
    task_ids = await store.tasks.unfinished()
    unfinished = {task_workflow_id(task_id): task_id for task_id in task_ids}
    if not unfinished:
        return
    if is_full_scan:
        orphans = unfinished.keys() - await engine.running()
    else:
        recently = datetime.now(UTC) - timedelta(seconds=4 * _PERIOD_SECONDS)
        orphans = unfinished.keys() & await engine.terminated_since(recently)
    if orphans:
        await store.tasks.wake([unfinished[workflow_id] for workflow_id in orphans])


async def _wake_other_workflows(store: Store, engine: Engine) -> None:
    """Starts or wakes the workflow of every open run, race and stand-alone invocation."""
    for run in await store.runs.running():
        await engine.wake_run(run)
    for race_id in await store.races.unfinished():
        await engine.wake_race(race_id)
    for invocation_id in await store.invocations.running_alone():
        await engine.invoke(invocation_id)
