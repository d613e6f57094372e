"""Squares the store with the engine and the disk, at boot and from then on.

It is a loop in the worker rather than a workflow, because it must work when the engine has lost everything.
"""

import asyncio
import contextlib
import logging

from activities.git import clear
from activities.step import occupy
from adapters.locks import is_held
from adapters.resources import Resources
from domain.errors import NotFound, Unavailable
from domain.progress import task_workflow_id

log = logging.getLogger("shiftboss")

_EVERY_SECONDS = 5


async def keep_up(resources: Resources) -> None:
    while True:
        for chore in (_revive_workflows, _sweep_sites):
            try:
                await chore(resources)
            except Unavailable:
                pass
            except Exception:
                log.exception("Upkeep failed, and will try again.")
        await asyncio.sleep(_EVERY_SECONDS)


async def _revive_workflows(resources: Resources) -> None:
    """The engine's list can lag, but waking a workflow that is alive does no harm."""
    if unfinished := await resources.store.tasks.unfinished():
        alive = await resources.engine.open_workflow_ids()
        if orphans := [task_id for task_id in unfinished if task_workflow_id(task_id) not in alive]:
            await resources.store.tasks.wake(orphans)


async def _sweep_sites(resources: Resources) -> None:
    """Ends the processes, and removes the folders, that no open attempt or merge owns."""
    for folder in resources.data.work.glob("*-*"):
        if not is_held(folder / "lock") and not await _owned(resources, folder.name):
            async with occupy(resources, folder.name) as site:
                if not await _owned(resources, folder.name):
                    await clear(resources, site)


async def _owned(resources: Resources, site: str) -> bool:
    alias, _, attempt = site.partition("-")
    with contextlib.suppress(NotFound):
        task = await resources.store.tasks.get(alias)
        return task.stage is not None and attempt == str(task.attempt_number)
    return False
