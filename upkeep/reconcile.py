"""Squares the store with the engine and the disk, at boot and from then on.

It is a loop in the worker rather than a workflow, because it must work when the engine has lost everything.
"""

import asyncio
import contextlib
import itertools
import logging
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from activities.task.collect import clear
from activities.task.context import lock_site
from adapters import disk
from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.locks import is_held
from adapters.resources import Resources
from domain.errors import NotFound
from domain.task.model import LOCAL
from domain.workflow_types import task_workflow_id

_EVERY_SECONDS = 5
_SITE = re.compile(r"[0-9a-f]{8}(-[a-z]+)?")  # a worker's folder may hold other things too
_INVOCATIONS_KEPT = timedelta(days=1)
_ROUNDS_TO_A_FULL_LOOK = 12


async def reconcile_forever(resources: Resources) -> None:
    stuck: set[str] = set()
    for round_number in itertools.count():
        await _sweep_sites(resources, stuck)
        await _erase_deleted(resources)
        await _revive_workflows(resources, thorough=round_number % _ROUNDS_TO_A_FULL_LOOK == 0)
        if round_number % _ROUNDS_TO_A_FULL_LOOK == 0:
            await _revive_runs(resources)
            await _forget_invocations(resources)
        await asyncio.sleep(_EVERY_SECONDS)


async def drop_silent_members(resources: Resources) -> None:
    """Silence counts only since an API process was last away, or this machine last slept."""
    timeout = timedelta(seconds=resources.config.orchestrator.heartbeat_timeout_seconds)
    period = min(_EVERY_SECONDS, timeout.total_seconds() / 4)
    listening_since = looked_at = datetime.now(UTC)
    while True:
        await asyncio.sleep(period)
        api, now = await resources.store.presence.latest("api"), datetime.now(UTC)
        if not api or not api.alive or (now - looked_at).total_seconds() > period + _EVERY_SECONDS:
            listening_since = now
        elif now - max(listening_since, datetime.fromtimestamp(api.started_at, UTC)) > timeout:
            await resources.store.fleet.drop_silent(now - timeout)
        looked_at = now


async def _revive_workflows(resources: Resources, thorough: bool) -> None:
    """The engine's lists can lag, but waking a workflow that is alive does no harm."""
    unfinished = {
        task_workflow_id(task_id): task_id for task_id in await resources.store.tasks.unfinished()
    }
    if not unfinished:
        return
    if thorough:
        orphans = unfinished.keys() - await resources.engine.running()
    else:
        lately = datetime.now(UTC) - timedelta(seconds=4 * _EVERY_SECONDS)
        orphans = unfinished.keys() & await resources.engine.terminated_since(lately)
    if orphans:
        await resources.store.tasks.wake([unfinished[workflow_id] for workflow_id in orphans])


async def _revive_runs(resources: Resources) -> None:
    for run in await resources.store.runs.running():
        await resources.engine.wake_run(run)
    for race_id in await resources.store.races.unfinished():
        await resources.engine.wake_race(race_id)
    for invocation in await resources.store.invocations.running_alone():
        await resources.engine.invoke(invocation)


async def _forget_invocations(resources: Resources) -> None:
    for invocation in await resources.store.invocations.forget(
        datetime.now(UTC) - _INVOCATIONS_KEPT
    ):
        resources.data.transcript(invocation).unlink(missing_ok=True)


async def _erase_deleted(resources: Resources) -> None:
    """Their commits stay in the mirror."""
    data = resources.data
    for task in await resources.store.tasks.deleted():
        for path in (
            data.log(task.alias),
            data.checks_log(task.alias),
            data.conversation(task.alias),
        ):
            await in_thread(remove, path)
        await resources.store.tasks.erase(task)


async def _sweep_sites(resources: Resources, stuck: set[str]) -> None:
    """Ends the processes, and removes the folders, that no open attempt or merge owns."""
    for folder in {*resources.data.work.glob("*/"), *resources.station.folder.glob("*/")}:
        if (
            not _SITE.fullmatch(folder.name)
            or folder.name in stuck
            or is_held(folder / "lock")
            or await _owned(resources, folder)
        ):
            continue
        try:
            async with lock_site(resources, folder) as site:
                if not await _owned(resources, folder):
                    await clear(resources, site)
        except OSError as error:
            if disk.is_the_cause(error):
                return
            stuck.add(folder.name)
            logging.getLogger("shiftboss").warning(
                "Cannot remove %s (%s). Remove it yourself.", folder, error
            )


async def _owned(resources: Resources, site: Path) -> bool:
    alias, _, purpose = site.name.partition("-")
    with contextlib.suppress(NotFound):
        task = await resources.store.tasks.get(alias)
        its_own = resources.data.work / alias if task.worker == LOCAL else resources.site_of(task)
        return task.is_busy if purpose else task.stage is not None and site == its_own
    return False
