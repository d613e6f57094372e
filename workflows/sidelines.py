"""The workflows that run beside a Task. Each does one activity for as long as there is news; the row has the rest."""

from typing import Any

from temporalio import workflow
from temporalio.workflow import ActivityConfig

from domain import progress
from domain.progress import TaskRef
from workflows import policies


class Sideline:
    def __init__(self) -> None:
        self.woken = True

    async def attend(self, activity: str, task: TaskRef, policy: ActivityConfig) -> None:
        while self.woken:  # news can come just as the activity ends
            if workflow.info().is_continue_as_new_suggested():
                workflow.continue_as_new(task)
            self.woken = False
            await workflow.execute_activity(activity, task, **policy)

    @workflow.signal(name=progress.WAKE_SIGNAL)
    def wake(self, *_arguments: Any) -> None:
        self.woken = True


@workflow.defn(name=progress.MERGE_WORKFLOW)
class MergeWorkflow(Sideline):
    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(progress.MERGE, task, policies.HEARTBEATING)


@workflow.defn(name=progress.ERRAND_WORKFLOW)
class ErrandWorkflow(Sideline):
    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(progress.ERRAND, task, policies.HEARTBEATING)


@workflow.defn(name=progress.FORGE_WORKFLOW)
class ForgeWorkflow(Sideline):
    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await self.attend(progress.TEND, task, policies.FORGE)
