"""Does the errand that a task's row names, unless someone stops it."""

import secrets
from collections.abc import Awaitable, Callable

from temporalio import activity

from activities.checks import run_checks
from activities.clones import fit_out
from activities.sidelines import see_through
from activities.step import Step, heartbeating
from adapters.resources import Resources
from domain.commands import ErrandEnded
from domain.progress import ERRAND, TaskRef
from domain.task import Errand


async def delete_branch(step: Step) -> ErrandEnded:
    await step.branch.withdraw()
    return ErrandEnded(errand="delete-branch")


async def verify(step: Step) -> ErrandEnded:
    assert step.task.receipt is not None
    workspace = step.site.workspace(f"again-{secrets.token_hex(2)}")
    await fit_out(step, workspace, step.task.receipt.commit)
    return ErrandEnded(errand="verify", checks=await run_checks(step, workspace, step.task.recipe.checks or ()))


_WORK: dict[Errand, Callable[[Step], Awaitable[ErrandEnded]]] = {"delete-branch": delete_branch, "verify": verify}


class Errands:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    @activity.defn(name=ERRAND)
    async def run(self, ref: TaskRef) -> None:
        async with heartbeating():
            task = await self._resources.store.tasks.get(ref.task_id)
            if errand := task.errand:
                failed = ErrandEnded(errand=errand)
                await see_through(self._resources, task, "errand", _WORK[errand], lambda why: failed.but(error=why))
