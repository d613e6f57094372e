"""The Validation workflow: checks a receipt's artifacts while the member's request waits."""

from temporalio import workflow

from domain.workflow_names import VALIDATE, VALIDATION_WORKFLOW
from domain.workflow_types import Artifacts, Validation
from workflows import policies


@workflow.defn(name=VALIDATION_WORKFLOW)
class ValidationWorkflow:
    """The workflow that checks the artifacts which a fleet member claims."""

    @workflow.run
    async def run(self, claimed: Artifacts) -> Validation:
        validation: Validation = await workflow.execute_activity(
            VALIDATE, claimed, result_type=Validation, **policies.HEARTBEATING
        )
        return validation
