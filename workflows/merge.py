"""The Merge workflow. One runs for a task at a time, and leaves its result on the task's row."""

from typing import Any

from temporalio import workflow

from domain.progress import MERGE, MERGE_WORKFLOW, WAKE_SIGNAL, TaskRef
from workflows import policies


@workflow.defn(name=MERGE_WORKFLOW)
class MergeWorkflow:
    def __init__(self) -> None:
        self.woken = True

    @workflow.run
    async def run(self, task: TaskRef) -> None:
        while self.woken:  # the next merge can be asked for just as this one ends
            self.woken = False
            await workflow.execute_activity(MERGE, task, **policies.STAGE)

    @workflow.signal(name=WAKE_SIGNAL)
    def wake(self, *_arguments: Any) -> None:
        self.woken = True
