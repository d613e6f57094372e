"""Does the errand that a task's row names, unless someone stops it."""

import contextlib
import secrets
from collections.abc import Awaitable, Callable

from temporalio import activity

from activities.checks import run_checks
from activities.clones import fit_out
from activities.faults import explain
from activities.step import Step, aside, heartbeating
from adapters.resources import Resources
from adapters.waiting import alongside, first_of
from domain.commands import ErrandEnded
from domain.errors import Refusal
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
            if not task.errand:
                return
            async with aside(self._resources, task, "errand") as step:
                ended = await _unless_stopped(step, task.errand)
            if ended:
                with contextlib.suppress(Refusal):
                    await self._resources.store.tasks.command(task.id, ended)


async def _unless_stopped(step: Step, errand: Errand) -> ErrandEnded | None:
    async with alongside(_WORK[errand](step)) as done, alongside(step.until(lambda now: not now.errand)) as stopped:
        await first_of(done, stopped)
        try:
            return done.result() if done.done() else None
        except Exception as error:
            if (failure := explain(step, error)) is None:
                raise
            return ErrandEnded(errand=errand, error=failure.reason)
