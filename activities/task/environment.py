"""Makes a fresh clone ready for use, with the repo's image, install, set-up and services."""

from pathlib import Path

from activities.task import services
from activities.task.context import StageContext
from activities.task.install import install, open_image
from activities.task.repo_commands import set_up
from adapters.workspace import Workspace
from domain.receipts.receipt import Check


async def build(context: StageContext, workspace: Workspace, log: Path) -> Check | None:
    """Installs the dependencies and runs the set-up. Returns the first failure, if any."""
    await open_image(context, workspace)
    return await install(context, workspace, log) or await set_up(context, workspace, log)


async def bring_up(context: StageContext, workspace: Workspace, log: Path) -> Check | None:
    """Does what `build` does, and then starts the services."""
    return await build(context, workspace, log) or await services.start(context, workspace, log)
