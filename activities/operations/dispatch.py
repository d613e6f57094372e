"""Looks up the operation that a task's row asks for, and runs it."""

from collections.abc import Awaitable, Callable

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.operations.delete_branch import delete_branch
from activities.operations.recheck import recheck
from activities.operations.runner import run_operation
from activities.task.context import StageContext, StageResources
from domain.task.commands import OperationEnded
from domain.task.parts import Operation
from domain.workflow_names import RUN_OPERATION
from domain.workflow_types import TaskRef

_OPERATIONS: dict[Operation, Callable[[StageContext], Awaitable[OperationEnded]]] = {
    "delete-branch": delete_branch,
    "verify": recheck,
}


class OperationActivities:
    """The activity of `OperationWorkflow`."""

    def __init__(self, resources: StageResources) -> None:
        self._resources = resources

    @activity.defn(name=RUN_OPERATION)
    async def run(self, ref: TaskRef) -> None:
        """Runs the task's pending operation, if it has one, and records how it ended."""
        async with heartbeating():
            task = await self._resources.store.tasks.get(ref.task_id)
            operation = task.errand
            if not operation:
                return

            def failed(reason: str) -> OperationEnded:
                return OperationEnded(errand=operation).but(error=reason)

            await run_operation(self._resources, task, "errand", _OPERATIONS[operation], failed)
