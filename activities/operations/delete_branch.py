"""The `delete-branch` operation."""

from activities.task.context import StageContext
from domain.task.commands import OperationEnded


async def delete_branch(step: StageContext) -> OperationEnded:
    """Deletes the task's branch from the origin."""
    await step.branch.withdraw()
    return OperationEnded(errand="delete-branch")
