"""The workflows that run beside a Task. Each does one activity for as long as there is news; the row has the rest."""

from typing import Any

from temporalio import workflow
from temporalio.workflow import ActivityConfig

from domain import workflow_types
from domain.workflow_types import TaskRef
from workflows import policies


class SingleActivityWorkflow:
    def __init__(self) -> None:
        self.woken = True

    async def attend(self, activity: str, task: TaskRef, policy: ActivityConfig) -> None:
        while self.woken:  # news can come just as the activity ends
            if workflow.info().is_continue_as_new_suggested():
                workflow.continue_as_new(task)
            self.woken = False
            await workflow.execute_activity(activity, task, **policy)

    @workflow.signal(name=workflow_types.WAKE_SIGNAL)
    def wake(self, *_arguments: Any) -> None:
        self.woken = True


@workflow.defn(name=workflow_types.MERGE_WORKFLOW)
class MergeWorkflow(SingleActivityWorkflow):
    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(workflow_types.MERGE, task, policies.HEARTBEATING)


@workflow.defn(name=workflow_types.OPERATION_WORKFLOW)
class OperationWorkflow(SingleActivityWorkflow):
    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(workflow_types.RUN_OPERATION, task, policies.HEARTBEATING)


@workflow.defn(name=workflow_types.FORGE_WORKFLOW)
class ForgeWorkflow(SingleActivityWorkflow):
    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(workflow_types.SYNC_FORGE, task, policies.FORGE)
