"""Keeps the released calls of an invocation's loop, whose parameter is named `answering`."""

from activities.builtin_agent import model_call, tool_call
from activities.builtin_agent.invocation_turn import InvocationTurn


async def call_model(answering: InvocationTurn) -> None:
    """Makes the invocation's next model call."""
    await model_call.call_model(answering)


async def call_tool(answering: InvocationTurn) -> None:
    """Makes the invocation's next tool call."""
    await tool_call.call_tool(answering)
