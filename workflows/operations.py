"""The workflows that run beside a Task workflow. Each repeats one activity while it is woken.

The activity reads from the task's row what there is to do.
"""

from collections.abc import Sequence
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue
from temporalio.workflow import ActivityConfig

from domain import workflow_names
from domain.workflow_types import TaskRef
from workflows import policies
from workflows.applied_verbs import was_applied


class SingleActivityWorkflow:
    """The base of a workflow that runs one activity, and runs it again after a signal."""

    def __init__(self) -> None:
        self.woken = True

    async def attend(self, activity: str, task: TaskRef, policy: ActivityConfig) -> None:
        """Runs the activity, and runs it again for as long as a signal arrived meanwhile."""
        while self.woken:  # a signal can arrive just as the activity ends
            if workflow.info().is_continue_as_new_suggested():
                workflow.continue_as_new(task)
            self.woken = False
            await workflow.execute_activity(activity, task, **policy)

    @workflow.signal(name=workflow_names.WAKE_SIGNAL)
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.signal(dynamic=True, description="A verb that only Shiftboss itself can send.")
    def verb(self, name: str, arguments: Sequence[RawValue]) -> None:
        self.woken |= was_applied(arguments)


@workflow.defn(name=workflow_names.MERGE_WORKFLOW)
class MergeWorkflow(SingleActivityWorkflow):
    """The workflow that merges a task into its base."""

    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(workflow_names.MERGE, task, policies.HEARTBEATING)


@workflow.defn(name=workflow_names.OPERATION_WORKFLOW)
class OperationWorkflow(SingleActivityWorkflow):
    """The workflow that checks a finished task again, or deletes its branch."""

    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(workflow_names.RUN_OPERATION, task, policies.HEARTBEATING)


@workflow.defn(name=workflow_names.FORGE_WORKFLOW)
class ForgeWorkflow(SingleActivityWorkflow):
    """The workflow that syncs a task with its pull request and its issue."""

    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(workflow_names.SYNC_FORGE, task, policies.FORGE)
