"""The clean stage: removes an attempt's processes and folders from this machine."""

import contextlib

from activities.task.context import StageContext
from adapters import logs
from adapters.dependencies import HasDataFolder
from adapters.git.runner import GitError
from adapters.site import ATTEMPT, Site
from domain.task.commands import Cleaned


async def clean(step: StageContext) -> Cleaned:
    """Removes the attempt's site, and compacts the repo's mirror."""
    await remove_site(step, step.site)
    with contextlib.suppress(GitError):  # only speed depends on compacting
        await step.branch.mirror.compact()
    return Cleaned(attempt=step.task.attempt_number, log_size=logs.size(step.log))


async def remove_site(resources: HasDataFolder, site: Site) -> None:
    """Kills the site's processes and removes it. A clone with uncollected work is rescued first."""
    rescue_folder = resources.data.rescued(site.folder.name, site.recall(ATTEMPT))
    await site.clear(rescue_folder)
