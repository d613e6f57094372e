"""The Invocation workflow: one turn of a built-in agent.

The conversation is kept in the store, and not in the workflow's history.
"""

import contextlib
from typing import Any

from temporalio import workflow

from domain.agents.call_report import CallReport
from domain.workflow_names import CALL_MODEL, CALL_TOOL, INVOCATION_WORKFLOW, WAKE_SIGNAL
from domain.workflow_types import TurnRef
from workflows import policies


@workflow.defn(name=INVOCATION_WORKFLOW)
class InvocationWorkflow:
    """The loop of a built-in agent."""

    def __init__(self) -> None:
        self.woken = False

    @workflow.run
    async def run(self, turn: TurnRef) -> None:
        """Calls the model and then the tools that it asks for, until the turn is done."""
        policy = policies.on_queue(turn.queue, policies.HEARTBEATING)
        while not workflow.info().is_continue_as_new_suggested():
            next_call = await workflow.execute_activity(
                CALL_MODEL, turn, result_type=CallReport, **policy
            )
            while next_call.tool:
                if next_call.wait_seconds:
                    await self.wait_for_answer(next_call.wait_seconds)
                options = policy | {"summary": next_call.tool}
                next_call = await workflow.execute_activity(
                    CALL_TOOL, turn, result_type=CallReport, **options
                )
            if next_call.done:
                return
        workflow.continue_as_new(turn)

    async def wait_for_answer(self, seconds: float) -> None:
        """Sleeps until a signal comes or the time is up. The next call finds out which it was."""
        with contextlib.suppress(TimeoutError):
            await workflow.wait_condition(
                lambda: self.woken, timeout=seconds, timeout_summary="an answer"
            )
        self.woken = False

    @workflow.signal(name=WAKE_SIGNAL, description="Look for the answer to the agent's question.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True
