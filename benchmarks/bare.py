"""The job as a bare Temporal workflow: five activities and nothing else."""

from datetime import timedelta

from temporalio import workflow


@workflow.defn
class Bare:
    @workflow.run
    async def run(self, steps: list[str]) -> None:
        for step in steps:
            await workflow.execute_activity(
                "step", step, start_to_close_timeout=timedelta(minutes=1)
            )
