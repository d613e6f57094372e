"""The Invocation workflow: one turn of a built-in agent.

The conversation is kept in the store, and not in the workflow's history.
"""

from temporalio import workflow

from domain.workflow_types import CALL_MODEL, CALL_TOOL, INVOCATION_WORKFLOW, NextCall, TurnRef
from workflows import policies


@workflow.defn(name=INVOCATION_WORKFLOW)
class InvocationWorkflow:
    """The loop of a built-in agent."""

    @workflow.run
    async def run(self, turn: TurnRef) -> None:
        """Calls the model and then the tools that it asks for, until the turn is done."""
        policy = policies.on_queue(turn.queue, policies.HEARTBEATING)
        while not workflow.info().is_continue_as_new_suggested():
            next_call = await workflow.execute_activity(
                CALL_MODEL, turn, result_type=NextCall, **policy
            )
            while next_call.tool:
                options = policy | {"summary": next_call.tool}
                next_call = await workflow.execute_activity(
                    CALL_TOOL, turn, result_type=NextCall, **options
                )
            if next_call.done:
                return
        workflow.continue_as_new(turn)
