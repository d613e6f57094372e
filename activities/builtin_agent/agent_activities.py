"""Defines the two activities that the Invocation workflow calls by turns.

Each reads the conversation to see what is due, so a retried activity does nothing twice.
"""

from collections.abc import Awaitable, Callable
from typing import Protocol

from temporalio import activity

from activities.builtin_agent import advance_invocation, advance_task, model_call, tool_call
from activities.builtin_agent.invocation_turn import InvocationNeeds
from activities.builtin_agent.turn import AgentTurn
from activities.task.context import StageResources
from activities.task.tracker import ActivityTracker
from domain.workflow_names import CALL_MODEL, CALL_TOOL
from domain.workflow_types import NextCall, TurnRef


class _Needs(StageResources, InvocationNeeds, Protocol): ...


class InvocationActivities:
    """The activities of a built-in agent, whether it works on a task or answers an invocation."""

    def __init__(self, resources: _Needs, strays: ActivityTracker) -> None:
        self._resources = resources
        self._tracker = strays

    @activity.defn(name=CALL_MODEL)
    async def call_model(self, ref: TurnRef) -> NextCall:
        """Makes the turn's next model call, and returns what is due after it."""
        return await self._advance(ref, model_call.call_model)

    @activity.defn(name=CALL_TOOL)
    async def call_tool(self, ref: TurnRef) -> NextCall:
        """Makes the turn's next tool call, and returns what is due after it."""
        return await self._advance(ref, tool_call.call_tool)

    async def _advance(
        self, ref: TurnRef, work: Callable[[AgentTurn], Awaitable[None]]
    ) -> NextCall:
        if ref.invocation:
            return await advance_invocation.advance(self._resources, ref.invocation, work)
        with self._tracker.doing(ref.task_id):
            return await advance_task.advance(self._resources, ref, work)
