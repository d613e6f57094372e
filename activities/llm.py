"""One model call of a built-in agent."""

import asyncio
import re
from datetime import UTC, datetime, timedelta

from activities.builtin_turn import BuiltinTurn
from activities.faults import outage
from activities.step import Step
from adapters import logs
from adapters.config_file import find_in_any_case
from adapters.files import read_plain
from adapters.llm import prices
from adapters.llm.exchange import BYTES_PER_TOKEN
from adapters.llm.upstream import ModelError
from domain import coder, context
from domain.commands import Heard
from domain.dialogue import Message, Request, Stop, ToolResult, Words, said
from domain.task import Failure, Hold
from domain.text import clip
from domain.thread import entry

_UNKNOWN_CONTEXT, _MOST_CONTEXT = 32_768, 200_000  # more would mostly add cost
_TOO_LONG = re.compile(r"context.{0,12}(length|window|size)|prompt is too long|too many tokens", re.IGNORECASE)
_TRIES, _MOST_HALVINGS, _MOST_SILENCES = 6, 4, 2
_BRIEF_SECONDS = 5  # a rate limit that is not worth a new clone
CUT_OFF = "This call was interrupted. It may have been done in part."


async def call_model(turn: BuiltinTurn) -> None:
    if turn.next_step.tool:
        return
    await _catch_up(turn)
    key, last = list(turn.conversation.items())[-1]
    if last.role == "assistant" and key.startswith(turn.prefix):
        return turn.end(entry("assistant", last.text).text)
    calls_made = sum(key.startswith(turn.prefix) and one.role == "assistant" for key, one in turn.conversation.items())
    if calls_made >= turn.step.agent.max_turns:
        return turn.end(failure=Failure(reason=f"The agent was not done after {calls_made} model calls (`max_turns`)."))
    try:
        answer, stop = await turn.step.resources.gateway.ask(turn.step.task, _request(turn))
    except ModelError as error:
        return await _cope(turn, error)
    await _record(turn, answer, stop)


async def _catch_up(turn: BuiltinTurn) -> None:
    """Closes what an earlier turn left open, and adds what people have said since: a reply arrives at once."""
    task, tasks = turn.step.task, turn.step.resources.store.tasks
    news = {
        key: Message(role="user", parts=(ToolResult(call_id=call.id, content=(Words(text=CUT_OFF),), failed=True),))
        for key, call in turn.unanswered.items()
    }
    if f"message/{task.told}" not in turn.conversation:
        texts = await tasks.messages(task, task.told)
        news |= {
            f"message/{number}": said("user", text)
            for number, text in enumerate(texts)
            if not 0 < number <= task.last_answer
        }
    if task.feedback:
        news[f"feedback/{task.attempt_number}"] = said("user", f"Your last attempt fell short.\n{task.feedback}")
    await turn.add(news)
    key, last = list(turn.conversation.items())[-1]
    if last.role == "assistant" and not key.startswith(turn.prefix):
        await turn.add({f"again/{turn.prefix}": said("user", "Look over the task again, and finish what is left.")})
    if task.told > task.heard:
        await tasks.record(task.id, Heard(attempt=task.attempt_number, up_to=task.told))


def _request(turn: BuiltinTurn) -> Request:
    step, room = turn.step, room_for_messages(turn)
    system = said("system", _instructions(step, room // 4))
    messages = context.fit(list(turn.conversation.values()), room - len(system.text))
    return Request(messages=(system, *messages), tools=tuple(map(coder.describe, step.agent.tools)))


def room_for_messages(turn: BuiltinTurn) -> int:
    """In bytes. A third of the context is left for the tools' descriptions, the answer and error."""
    config = turn.step.resources.config
    model = config.model(None, turn.step.agent)
    known = None if model.context_tokens else prices.look_up(model.name, config.providers[model.provider].base_url)
    tokens = model.context_tokens or min((known and known.context_tokens) or _UNKNOWN_CONTEXT, _MOST_CONTEXT)
    return (tokens * BYTES_PER_TOKEN * 2 // 3) >> int(turn.recall("halvings") or 0)


def _instructions(step: Step, longest: int) -> str:
    parts, clone = [step.agent.prompt or "", *step.task.attempt.notices], step.workspace.clone
    if checks := step.task.recipe.checks:
        parts.append("Your work is accepted only if these pass in a fresh clone:\n" + "\n".join(checks))
    # It is often a link to another agent's file, but must not lead us outside the clone.
    if (found := find_in_any_case(clone, "agents.md")) and (real := found.resolve()).is_relative_to(clone):
        raw = read_plain(real, 1 << 20)
        wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        parts.append(
            f"The repo's AGENTS.md:\n{clip(raw.decode('utf-16' if wide else 'utf-8-sig', 'replace'), longest)}"
        )
    return "\n\n".join(filter(None, parts))


async def _record(turn: BuiltinTurn, answer: Message, stop: Stop) -> None:
    key, words = f"{turn.prefix}{len(turn.conversation)}", entry("assistant", answer.text)
    messages, silent = {key: answer}, not (answer.calls or words.text.strip())
    if stop == "refusal":
        turn.end(failure=Failure(reason=f"The model refused. {words.text}"))
    elif silent and stop != "length" and _count(turn, "silences") > _MOST_SILENCES:
        turn.end(failure=Failure(reason="The model keeps answering with nothing."))
    elif not answer.calls and (silent or stop == "length"):
        messages[f"nudge/{key}"] = said("user", "Your answer was empty or cut off. Go on, in smaller steps.")
    await turn.add(messages, {key: words} if words.text.strip() else {})
    turn.remember("errors", 0)
    logs.append(turn.step.log, answer.text)
    if len(messages) == 1 and not answer.calls:
        turn.end(words.text)


async def _cope(turn: BuiltinTurn, error: ModelError) -> None:
    """After a rate limit or a budget, the gateway has left on the task what that means for it."""
    if error.status < 429 and _TOO_LONG.search(f"{error.code} {error}") and _count(turn, "halvings") <= _MOST_HALVINGS:
        return
    passing, brief = (
        error.status >= 500 or error.status == 408,
        error.retry_after is not None and error.retry_after <= _BRIEF_SECONDS,
    )
    if (passing or brief) and (errors := _count(turn, "errors")) < _TRIES:
        return await asyncio.sleep(max(error.retry_after or 0, 2**errors / 4))
    reason = entry("system", f"The model call failed ({error.status}): {error}").text
    turn.end(failure=Failure(reason=reason, retry=passing, hold=await _outage(turn.step, reason) if passing else None))


async def _outage(step: Step, reason: str) -> Hold | None:
    """A model that has answered lately is worth waiting for. One that never has is more likely misconfigured."""
    name = step.resources.config.model(None, step.agent).name
    lately = await step.resources.store.ledger.report("model", datetime.now(UTC).date() - timedelta(days=1))
    answered = any(model.startswith(name) and used.output_tokens for model, used in lately.items())
    return outage(step, "the provider", reason) if answered else None


def _count(turn: BuiltinTurn, what: str) -> int:
    return turn.step.site.count(f"{turn.step.turn_name}-{what}")
