"""The Merge workflow. One runs for a task at a time, and leaves its result on the task's row."""

from temporalio import workflow

from domain.progress import MERGE, MERGE_WORKFLOW, TaskRef
from workflows import policies


@workflow.defn(name=MERGE_WORKFLOW)
class MergeWorkflow:
    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await workflow.execute_activity(MERGE, task, **policies.STAGE)
