"""Does the errand that a task's row names, unless someone stops it."""

import secrets
from collections.abc import Awaitable, Callable

from temporalio import activity

from activities.operations.runner import run_operation
from activities.receipts.checks import run_checks
from activities.task.clones import make_clone
from activities.task.context import StageContext, heartbeating
from adapters.resources import Resources
from domain.task.commands import OperationEnded
from domain.task.model import Operation
from domain.workflow_types import RUN_OPERATION, TaskRef


async def delete_branch(step: StageContext) -> OperationEnded:
    await step.branch.withdraw()
    return OperationEnded(errand="delete-branch")


async def verify(step: StageContext) -> OperationEnded:
    assert step.task.receipt is not None
    workspace = step.site.workspace(f"again-{secrets.token_hex(2)}")
    await make_clone(step, workspace, step.task.receipt.commit)
    return OperationEnded(
        errand="verify", checks=await run_checks(step, workspace, step.task.recipe.checks or ())
    )


_WORK: dict[Operation, Callable[[StageContext], Awaitable[OperationEnded]]] = {
    "delete-branch": delete_branch,
    "verify": verify,
}


class OperationActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    @activity.defn(name=RUN_OPERATION)
    async def run(self, ref: TaskRef) -> None:
        async with heartbeating():
            task = await self._resources.store.tasks.get(ref.task_id)
            if errand := task.errand:
                failed = OperationEnded(errand=errand)
                await run_operation(
                    self._resources,
                    task,
                    "errand",
                    _WORK[errand],
                    lambda why: failed.but(error=why),
                )
