"""Keeps the released `wake`, which tells a run's workflow of a change."""

from adapters.dependencies import HasStore
from domain.pipelines.run import Run
from domain.workflow_ids import pipeline_workflow_id


async def wake(resources: HasStore, run: Run) -> Run:
    """Wakes or starts the run's workflow, and returns the run."""
    await resources.store.tasks.wake_workflows([pipeline_workflow_id(run.id)])
    return run
