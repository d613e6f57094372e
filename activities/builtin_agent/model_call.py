"""Makes one model call of a built-in agent, for a task or for an invocation."""

import asyncio

from activities.builtin_agent.turn import AgentTurn, room_for_messages
from adapters.llm.provider_errors import ModelError
from domain.llm import trimming
from domain.llm.messages import Request, text_message

_MAX_HALVINGS = 4
_MAX_BACKOFF_SECONDS = 60


async def call_model(turn: AgentTurn) -> None:
    """Calls the model and records its answer, unless something else is due.

    After an error that is worth a retry nothing is recorded, so the model is still due, and the
    workflow calls this again.
    """
    if turn.due_call or not await turn.catch_up():
        return
    max_turns = turn.agent.max_turns or turn.default_max_turns
    if turn.model_calls >= max_turns:
        turn.end_at_max_turns(max_turns)
        return
    if warning := await turn.gateway.measure_context(turn.agent):
        turn.warn(warning)

    try:
        if await turn.summarize_if_due():
            return
        answer = await turn.ask(await _build_request(turn))
    except ModelError as error:
        await _handle_error(turn, error)
        return
    if answer is None:
        return

    # The ending comes first: after a crash, a recorded refusal would pass for a last answer.
    if answer.stop == "refusal":
        turn.end_at_refusal(answer.message)
    await turn.record_answer(answer)
    turn.set_counter("errors", 0)


async def _build_request(turn: AgentTurn) -> Request:
    """Returns the next request, with the conversation trimmed to the model's context."""
    room = room_for_messages(turn)
    instructions = await turn.instructions(room)
    room_for_dialogue = room - len(instructions.system_prompt)
    messages = trimming.fit(turn.dialogue(room_for_dialogue), room_for_dialogue)
    if instructions.system_prompt:
        messages.insert(0, text_message("system", instructions.system_prompt))
    return Request(
        messages=tuple(messages), tools=instructions.tools, tool_choice=instructions.tool_choice
    )


async def _handle_error(turn: AgentTurn, error: ModelError) -> None:
    """Prepares a retry, with a smaller request or after a pause, or else ends the turn."""
    halvings = turn.counter("halvings")
    if error.is_too_long and halvings < _MAX_HALVINGS:
        turn.set_counter("halvings", halvings + 1)
        return
    errors = turn.counter("errors")
    if pause := _pause_before_retry(error, errors, turn.rate_limit_patience):
        turn.set_counter("errors", errors + 1)
        await asyncio.sleep(pause)
        return
    await turn.end_at_error(error, f"The model call failed ({error.status}): {error}")


def _pause_before_retry(
    error: ModelError, earlier_errors: int, patience: float | None
) -> float | None:
    """Returns the seconds to wait before a retry, or None to give up."""
    if patience is None or error.code != "rate_limit_exceeded":
        return error.pause_before(earlier_errors + 1)
    backoff: int = min(2 ** min(earlier_errors, 6), _MAX_BACKOFF_SECONDS)
    pause = max(error.retry_after or 0, backoff)
    return pause if pause < patience else None
