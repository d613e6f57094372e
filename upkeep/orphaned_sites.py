"""Kills the processes, and removes the folders, that no open attempt or operation owns."""

import glob
import logging
import re
from pathlib import Path
from typing import Protocol

from activities.task.clean import remove_site
from activities.task.context import lock_site
from adapters import disk
from adapters.dependencies import HasConfig, HasDataFolder, HasStore, HasWorker
from adapters.locks import is_held
from domain.errors import NotFound
from domain.task.attempt import LOCAL

# A task's alias, and for an operation its purpose. A worker's folder may hold other things too.
_SITE_NAME = re.compile(r"[0-9a-f]{8}(-[a-z]+)?")


class SweepNeeds(HasConfig, HasDataFolder, HasStore, HasWorker, Protocol):
    """The adapters that `remove_orphaned_sites` uses."""


async def remove_orphaned_sites(
    resources: SweepNeeds, unremovable: set[str], is_full_scan: bool = True
) -> None:
    """Removes each site on this machine that its task no longer needs.

    A site that cannot be removed is logged and added to `unremovable`, which later calls skip.
    """
    for folder in await _possible_orphans(resources, is_full_scan):
        if not _SITE_NAME.fullmatch(folder.name) or folder.name in unremovable:
            continue
        if is_held(folder / "lock") or await _is_owned(resources, folder):
            continue
        try:
            async with lock_site(resources, folder) as site:
                if not await _is_owned(resources, folder):  # an attempt may have begun meanwhile
                    await remove_site(resources, site)
        except OSError as error:
            if disk.is_full_disk_error(error):
                return
            unremovable.add(folder.name)
            logging.getLogger("shiftboss").warning(
                "Cannot remove %s (%s). Remove it yourself.", folder, error
            )


async def _possible_orphans(resources: SweepNeeds, is_full_scan: bool) -> list[Path]:
    """Returns the folders that may be orphaned sites.

    Loading each site's task would slow a busy worker. So only a full scan includes the sites of
    the tasks in this worker's slots, which are orphans only if this worker was once given up on.
    """
    worker = resources.station
    folders = []
    for parent in {resources.data.work, worker.folder}:
        names = set(glob.glob("*", root_dir=parent))
        if names and parent == worker.folder and not is_full_scan:
            at_work = await resources.store.tasks.at_work()
            names -= {task.id for task in at_work if task.host == worker.host}
        folders += [parent / name for name in names if (parent / name).is_dir()]
    return folders


async def _is_owned(resources: SweepNeeds, folder: Path) -> bool:
    """Tells whether the folder is the site of an open attempt or of a running operation."""
    alias, _, purpose = folder.name.partition("-")
    try:
        task = await resources.store.tasks.get(alias)
    except NotFound:
        return False
    if purpose:
        return task.is_busy
    own_folder = resources.data.work / alias if task.worker == LOCAL else resources.site_of(task)
    return task.stage is not None and folder == own_folder
