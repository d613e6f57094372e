"""The Invocation workflow: one turn of a built-in agent. The conversation is in the store, not in the history."""

from temporalio import workflow

from domain.workflow_types import CALL_MODEL, CALL_TOOL, INVOCATION_WORKFLOW, NextCall, TurnRef
from workflows import policies


@workflow.defn(name=INVOCATION_WORKFLOW)
class InvocationWorkflow:
    @workflow.run
    async def run(self, turn: TurnRef) -> None:
        policy = policies.on_queue(turn.queue, policies.HEARTBEATING)
        while not workflow.info().is_continue_as_new_suggested():
            step = await workflow.execute_activity(CALL_MODEL, turn, result_type=NextCall, **policy)
            while step.tool:
                options = policy | {"summary": step.tool}
                step = await workflow.execute_activity(
                    CALL_TOOL, turn, result_type=NextCall, **options
                )
            if step.done:
                return
        workflow.continue_as_new(turn)
