"""The released functions for a remote attempt, whose work a `Host` now does."""

from contextlib import AbstractAsyncContextManager

from activities.task.context import StageContext
from adapters.git import snapshot
from adapters.git.runner import Git
from adapters.workspace import Workspace


def tethered(step: StageContext) -> AbstractAsyncContextManager[None]:
    """Watches the attempt's host for the length of a block."""
    return step.host.connected()


async def send_clone(step: StageContext, token: str) -> None:
    """Sends the agent's clone to its host."""
    await step.host.receive_clone(token)


async def mark_set_up(step: StageContext, start: str) -> None:
    """Has the host note which files the set-up wrote."""
    await step.host.hide_set_up_files(start)


async def take_work_back(step: StageContext) -> bool:
    """Fetches the agent's work. Returns False if its machine is gone."""
    return await step.host.return_work()


async def changed_files(step: StageContext, workspace: Workspace) -> tuple[Git, snapshot.Files]:
    """Returns a view of the clone, and how its files have changed."""
    return await step.changed_files(workspace)
