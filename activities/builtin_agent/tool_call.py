"""Makes one tool call of a built-in agent, for a task or for an invocation."""

import time

from activities.builtin_agent.turn import AgentTurn, ClippedOutcome, FinishedCall, room_for_messages
from adapters.tools.tool_source import ToolOutcome
from domain.agents import coder
from domain.llm.messages import ToolCall
from domain.text import clip

_MAX_RESULT_SIZE = 24_000


async def call_tool(turn: AgentTurn) -> None:
    """Runs the tool call that is due, if there is one, and records its result."""
    call = turn.due_call
    if call is None:
        return
    limit = min(_MAX_RESULT_SIZE, room_for_messages(turn) // 5)
    began = time.monotonic()
    outcome = await _run(turn, call, limit)
    seconds = time.monotonic() - began
    text = outcome.text if isinstance(outcome, ClippedOutcome) else clip(outcome.text, limit)
    await turn.record_result(FinishedCall(call, outcome, text, seconds))


async def _run(turn: AgentTurn, call: ToolCall, limit: int) -> ToolOutcome:
    """Runs a built-in tool, or a tool from the config.

    A call to a tool from the config is never repeated. If a crash cut it off, it may already have
    had its effect, so the model is told that and decides.
    """
    if outcome := await turn.run_if_built_in(call, limit):
        return outcome
    if not await turn.mark_started(call):
        return ToolOutcome(coder.CUT_OFF, failed=True)
    return await turn.toolbox.call(turn.agent, call)
