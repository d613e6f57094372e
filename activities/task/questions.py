"""Stops the clock and gives up the slot while a task's agent waits for an answer."""

import contextlib
from datetime import UTC, datetime

from activities.task.context import StageContext
from adapters.concurrency import alongside, first_of
from domain.errors import Refusal
from domain.task.attempt import Failure
from domain.task.commands import SlotGivenUp
from domain.task.model import Task


def extension(context: StageContext, task: Task) -> float:
    """Returns the seconds that the agent's questions add to its turn's time limit."""
    return task.question_wait.extension(context.config.orchestrator.question_seconds)


async def give_up_slot_if_due(context: StageContext, task: Task) -> float | None:
    """Gives up the slot of a task that has waited long enough.

    Returns the seconds until that is due, or None if there is nothing more to do.
    """
    settings = context.config.orchestrator
    wait = task.question_wait
    if not (wait.since and settings.question_hours) or wait.gave_up_slot:
        return None
    seconds_left = settings.question_slot_seconds - wait.seconds(datetime.now(UTC))
    if seconds_left > 0:
        return seconds_left
    with contextlib.suppress(Refusal):  # the wait has just ended
        await context.store.tasks.record(task.id, SlotGivenUp(attempt=task.attempt_number))
    return None


async def follow_waits(context: StageContext) -> None:
    """Extends the turn's time limit for each wait, and gives up the slot when due. Never ends."""
    while True:
        task = await context.store.tasks.get(context.task.id)
        context.turn.extend(extension(context, task))
        seconds_left = await give_up_slot_if_due(context, task)
        async with alongside(until_wait_changes(context, task)) as changed:
            await first_of(changed, timeout=seconds_left)


async def until_wait_changes(context: StageContext, task: Task) -> Task:
    """Waits until the stored task's wait differs from this task's, and returns the stored task."""
    return await context.until(lambda latest: latest.question_wait != task.question_wait)


async def explain_timeout(context: StageContext) -> Failure:
    """Returns the failure for a turn that ran out of time, which may be for want of an answer."""
    settings = context.config.orchestrator
    failure = context.timeout_failure
    task = await context.store.tasks.get(context.task.id)
    waited = task.question_wait.seconds(datetime.now(UTC))
    if not settings.question_hours or waited <= settings.question_seconds:
        return failure
    reason = (
        f"The agent's question went unanswered for more than {settings.question_hours:g} h "
        f"(`question_hours`), and then it timed out after {task.spec.timeout_seconds:g} s. "
        f'Answer it with `shiftboss retry {task.alias} "ANSWER"`.'
    )
    return failure.but(reason=reason)
