"""Carries out the built-in tool `ask`, which puts a question to a person.

No activity waits for the answer. The turn's workflow sleeps, and calls this again when it wakes.
"""

import contextlib
from datetime import UTC, datetime

from activities.builtin_agent.task_turn import TaskTurn
from activities.builtin_agent.turn import FinishedCall
from activities.task import questions
from adapters.tools.tool_source import ToolOutcome
from domain.agents import coder
from domain.errors import BadInput, Refusal
from domain.llm.messages import ToolCall
from domain.task.commands import Asked, MessagesDelivered
from domain.task.model import Task
from domain.task.thread import entry


def is_asking(turn: TaskTurn, call: ToolCall) -> bool:
    """Tells whether the call is for this tool. A tool of that name in the config comes first."""
    is_offered = coder.ASK in turn.agent.tools and coder.ASK not in turn.step.config.tools
    return is_offered and call.name == coder.ASK


async def advance(turn: TaskTurn, call: ToolCall) -> float | None:
    """Asks the call's question, or records its answer. This is safe to repeat.

    Returns the seconds after which to look again, or None if the wait is over.
    """
    try:
        question = coder.arguments_of(call, {coder.ASK: coder.Ask}).question
    except BadInput as error:
        await _record(turn, call, ToolOutcome(str(error), failed=True))
        return None

    task = turn.step.task
    has_answer = bool(task.question) and not task.awaits_answer
    if not (task.question_wait.in_workflow or has_answer):
        text = entry("assistant", question).text
        asked = Asked(attempt=task.attempt_number, question=text, in_workflow=True)
        try:
            task = await turn.step.store.tasks.record(task.id, asked)
        except Refusal:  # the task has just been halted, which the next call finds
            return None
        await turn.mark_started(call)
    if task.awaits_answer:
        return await _keep_waiting(turn, task)
    await _pass_on_answer(turn, call, task)
    return None


async def _keep_waiting(turn: TaskTurn, task: Task) -> float | None:
    """Returns the seconds until the slot or the time limit is due, or else ends the turn."""
    context = turn.step
    waited = task.question_wait.seconds(datetime.now(UTC))
    seconds_left = context.config.orchestrator.question_seconds + turn.seconds_left - waited
    if seconds_left <= 0:
        turn.end(failure=context.timeout_failure)
        return None
    until_slot_is_due = await questions.give_up_slot_if_due(context, task)
    return min(seconds_left, until_slot_is_due or seconds_left)


async def _pass_on_answer(turn: TaskTurn, call: ToolCall, task: Task) -> None:
    """Makes all unread messages the call's result, and counts any wait beyond `question_hours`.

    The result is stored first. A crash can then repeat the answer, but cannot lose it.
    """
    tasks = turn.step.store.tasks
    messages = await tasks.messages(task, task.told)
    await _record(turn, call, ToolOutcome("\n\n".join(messages[task.heard + 1 :])))
    delivered = MessagesDelivered(attempt=task.attempt_number, up_to=task.told, as_answer=True)
    with contextlib.suppress(Refusal):  # the turn has just ended
        await tasks.record(task.id, delivered)
    waits = task.question_wait.answered_seconds
    waited = waits[-1] if waits else 0
    turn.spend(max(0, waited - turn.step.config.orchestrator.question_seconds))


async def _record(turn: TaskTurn, call: ToolCall, outcome: ToolOutcome) -> None:
    await turn.record_result(FinishedCall(call, outcome, outcome.text, seconds=0))
