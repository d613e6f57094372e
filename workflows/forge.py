"""The Forge workflow: tends one task's issue and pull request, beside its Task, for as long as there is news."""

from typing import Any

from temporalio import workflow

from domain.progress import FORGE_WORKFLOW, TEND, WAKE_SIGNAL, TaskRef
from workflows import policies


@workflow.defn(name=FORGE_WORKFLOW)
class ForgeWorkflow:
    def __init__(self) -> None:
        self.woken = True

    @workflow.run
    async def run(self, task: TaskRef) -> None:
        while self.woken:
            if workflow.info().is_continue_as_new_suggested():
                workflow.continue_as_new(task)
            self.woken = False
            await workflow.execute_activity(TEND, task, **policies.FORGE)

    @workflow.signal(name=WAKE_SIGNAL)
    def wake(self, *_arguments: Any) -> None:
        self.woken = True
