"""One model call of a built-in agent."""

import asyncio
from datetime import UTC, datetime, timedelta

from activities.builtin_agent import instructions
from activities.builtin_agent.task_turn import BuiltinTurn
from activities.task.context import StageContext
from activities.task.error_policy import outage_hold
from adapters import logs
from adapters.llm.provider_errors import ModelError
from domain.agents import coder
from domain.llm import trimming
from domain.llm.messages import Message, Request, Stop, TextPart, ToolResult, text_message
from domain.task.commands import MessagesDelivered
from domain.task.model import Failure, Hold
from domain.task.thread import entry
from domain.text import clip

_MOST_HALVINGS, _MOST_SILENCES = 4, 2
_USUAL_TURNS = 200


async def call_model(turn: BuiltinTurn) -> None:
    if turn.next_step.tool:
        return
    await _catch_up(turn)
    key, last = list(turn.conversation.items())[-1]
    if last.role == "assistant" and key.startswith(turn.prefix):
        return turn.end(entry("assistant", last.text).text)
    calls_made = sum(
        key.startswith(turn.prefix) and one.role == "assistant"
        for key, one in turn.conversation.items()
    )
    if calls_made >= (turn.step.agent.max_turns or _USUAL_TURNS):
        return turn.end(
            failure=Failure(
                reason=f"The agent was not done after {calls_made} model calls (`max_turns`)."
            )
        )
    request = await _request(turn)
    try:
        with logs.streaming(turn.step.log) as write:
            async with asyncio.timeout(turn.seconds_left) as time_limit:
                answer, stop, _ = await turn.step.resources.gateway.ask(
                    turn.step.task, request, write
                )
    except TimeoutError:
        if not time_limit.expired():
            raise
        return turn.end(failure=turn.step.timeout_failure)
    except ModelError as error:
        return await _cope(turn, error)
    await _record(turn, answer, stop)


async def _catch_up(turn: BuiltinTurn) -> None:
    """Closes what an earlier turn left open, and adds what people have said since: a reply arrives at once."""
    task, tasks = turn.step.task, turn.step.resources.store.tasks
    cut_off = (TextPart(text=coder.CUT_OFF),)
    results = {
        key: ToolResult(call_id=call.id, content=cut_off, failed=True)
        for key, call in turn.unanswered.items()
    }
    news = {key: Message(role="user", parts=(result,)) for key, result in results.items()}
    if f"message/{task.told}" not in turn.conversation:
        texts = await tasks.messages(task, task.told)
        news |= {
            f"message/{number}": text_message("user", text)
            for number, text in enumerate(texts)
            if not 0 < number <= task.last_answer
        }
    if task.feedback:
        news[f"feedback/{task.attempt_number}"] = text_message(
            "user", f"Your last attempt fell short.\n{task.feedback}"
        )
    await turn.add(news)
    key, last = list(turn.conversation.items())[-1]
    if last.role == "assistant" and not key.startswith(turn.prefix):
        await turn.add(
            {
                f"again/{turn.prefix}": text_message(
                    "user", "Look over the task again, and finish what is left."
                )
            }
        )
    if task.told > task.heard:
        await tasks.record(task.id, MessagesDelivered(attempt=task.attempt_number, up_to=task.told))


async def _request(turn: BuiltinTurn) -> Request:
    await _measure_context(turn)
    room = room_for_messages(turn)
    system = await instructions.of_conversation(turn, room // 4)
    text = clip(system.text, room // 2) if turn.recall("halvings") else system.text
    dialogue = [message for message in turn.conversation.values() if message.role != "system"]
    return Request(
        messages=(text_message("system", text), *trimming.fit(dialogue, room - len(text))),
        tools=system.tools,
    )


async def _measure_context(turn: BuiltinTurn) -> None:
    warning = await turn.step.resources.gateway.measure_context(turn.step.agent)
    if warning and _count(turn, "context-warnings") == 1:
        logs.note(turn.step.log, warning)


def room_for_messages(turn: BuiltinTurn) -> int:
    return turn.step.resources.gateway.room(turn.step.agent) >> int(turn.recall("halvings") or 0)


async def _record(turn: BuiltinTurn, answer: Message, stop: Stop) -> None:
    key, words = f"{turn.prefix}{len(turn.conversation)}", entry("assistant", answer.text)
    messages, silent = {key: answer}, not (answer.calls or words.text.strip())
    if stop == "refusal":
        turn.end(failure=Failure(reason=f"The model refused. {words.text}"))
    elif silent and stop != "length" and _count(turn, "silences") > _MOST_SILENCES:
        turn.end(failure=Failure(reason="The model keeps answering with nothing."))
    elif not answer.calls and (silent or stop == "length"):
        messages[f"nudge/{key}"] = text_message(
            "user", "Your answer was empty or cut off. Go on, in smaller steps."
        )
    await turn.add(messages, {key: words} if words.text.strip() else {})
    turn.remember("errors", 0)
    if len(messages) == 1 and not answer.calls:
        turn.end(words.text)


async def _cope(turn: BuiltinTurn, error: ModelError) -> None:
    """After a rate limit or a budget, the gateway has left on the task what that means for it."""
    if error.is_too_long and _count(turn, "halvings") <= _MOST_HALVINGS:
        return
    if pause := error.pause_before(_count(turn, "errors")):
        return await asyncio.sleep(pause)
    passing = error.may_pass
    reason = entry("system", f"The model call failed ({error.status}): {error}").text
    turn.end(
        failure=Failure(
            reason=reason, retry=passing, hold=await _outage(turn.step, reason) if passing else None
        )
    )


async def _outage(step: StageContext, reason: str) -> Hold | None:
    """A model that has answered lately is worth waiting for. One that never has is more likely misconfigured."""
    name = step.resources.config.model(None, step.agent).name
    lately = await step.resources.store.ledger.report(
        "model", datetime.now(UTC).date() - timedelta(days=1)
    )
    answered = any(model.startswith(name) and used.output_tokens for model, used in lately.items())
    return outage_hold(step, "the provider", reason) if answered else None


def _count(turn: BuiltinTurn, what: str) -> int:
    return turn.step.site.count(f"{turn.step.turn_name}-{what}")
