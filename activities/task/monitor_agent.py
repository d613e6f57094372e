"""Watches a running agent: copies its journal to the thread, and ends a finished or stuck turn."""

import asyncio
import contextlib
import json
import signal
import time
from collections.abc import AsyncIterator

from activities.task.checkpoints import keep_saving_checkpoints
from activities.task.context import StageContext
from activities.task.questions import follow_waits
from adapters import logs
from adapters.concurrency import alongside, forever, in_thread
from adapters.file_changes import until_size_differs
from adapters.files import write_atomically
from adapters.harnesses import journal_reader
from adapters.harnesses.journal_writer import JOURNAL
from domain.task.attempt import Failure
from domain.task.model import Task

_EXIT_GRACE_SECONDS = 5
_SHORTEST_POLL_SECONDS = 0.5
_POLLS_PER_STALL_LIMIT = 50


@contextlib.asynccontextmanager
async def monitoring(step: StageContext) -> AsyncIterator[None]:
    """Watches the agent's turn, and saves checkpoints of its work, for the length of the block."""
    async with (
        alongside(_end_when_over(step)),
        alongside(forever(_follow_journal, step)),
        alongside(forever(_end_if_stalled, step)),
        alongside(forever(follow_waits, step)),
        alongside(forever(keep_saving_checkpoints, step)),
    ):
        yield


def stall_failure(step: StageContext) -> Failure | None:
    """Returns the failure to report if the turn was ended because the agent had stalled."""
    reason = step.site.recall(f"{step.turn_name}-stalled")
    return Failure(reason=reason, retry=True, out_of_time=True) if reason else None


def turn_is_over(task: Task) -> bool:
    """Tells whether the agent has called complete or fail, or the gateway will not serve it."""
    attempt = task.attempt
    return attempt.claim is not None or bool(attempt.obstacle and attempt.obstacle.decisive)


async def read_journal(step: StageContext) -> journal_reader.Outcome | None:
    """Copies the journal's unread entries into the thread, and returns the latest outcome."""
    site = step.site
    path = site.handover(step.turn_name) / JOURNAL
    offset_note = f"{step.turn_name}-read"
    outcome_note = f"{step.turn_name}-outcome"

    offset = int(site.recall(offset_note) or 0)
    while logs.size(path) > offset:
        batch = await in_thread(journal_reader.read, path, offset, step.secrets)
        if batch.end <= offset:  # the last entry is only half written
            break
        await _save_batch(step, batch)
        if batch.outcome:
            site.remember(outcome_note, batch.outcome.model_dump_json())
        offset = batch.end
        site.remember(offset_note, str(offset))

    outcome = site.recall(outcome_note) if offset else None
    return journal_reader.Outcome.model_validate_json(outcome) if outcome else None


async def _save_batch(context: StageContext, batch: journal_reader.Batch) -> None:
    """Adds the batch's entries to the thread, and saves the id of the CLI's session."""
    task = context.task
    prefix = f"{task.attempt.number}.{task.attempt.turn}"
    entries = {f"{prefix}/{offset}": entry for offset, entry in batch.entries.items()}
    await context.store.threads.add(task, entries)
    if batch.session:
        context.session_file.parent.mkdir(parents=True, exist_ok=True)
        session = {"id": batch.session, "heard": task.heard, "harness": context.agent.harness}
        write_atomically(context.session_file, json.dumps(session))


async def _follow_journal(context: StageContext) -> None:
    """Reads the journal whenever its size changes."""
    path = context.site.handover(context.turn_name) / JOURNAL
    last_size = 0
    while True:
        last_size = await until_size_differs(path, last_size)
        await read_journal(context)


async def _end_when_over(context: StageContext) -> None:
    """Terminates an agent that has not exited soon after its turn is over."""
    await context.until(turn_is_over)
    await asyncio.sleep(_EXIT_GRACE_SECONDS)
    context.turn.signal(signal.SIGTERM)


async def _end_if_stalled(context: StageContext) -> None:
    """Terminates an agent that has neither printed nor called a model for `stall_seconds`.

    Silence is timed on the monotonic clock from when this worker took over, so that Shiftboss's
    downtime and the machine's sleep do not count.
    """
    limit = context.agent.stall_seconds or context.config.orchestrator.stall_seconds
    last_printed = -1
    active_at = time.monotonic()
    while True:
        await asyncio.sleep(max(_SHORTEST_POLL_SECONDS, limit / _POLLS_PER_STALL_LIMIT))
        printed = logs.size(context.log) + context.turn.last_overflow
        if printed != last_printed:
            last_printed = printed
            active_at = time.monotonic()
        if time.monotonic() - active_at <= limit:
            continue

        idle_seconds = await _seconds_idle(context)
        active_at = time.monotonic() - idle_seconds
        if idle_seconds > limit:
            reason = (
                f"The agent stalled: no output and no model call for {limit:g} s (`stall_seconds`)."
            )
            context.site.remember(f"{context.turn_name}-stalled", reason)
            context.turn.signal(signal.SIGTERM)


async def _seconds_idle(context: StageContext) -> float:
    """Returns how long the store has seen no sign of work. Waiting for a person is not idling."""
    task = await context.store.tasks.get(context.task.id)
    if task.awaits_answer:
        return 0
    since_model_call = time.time() - await context.store.ledger.last_call_at(task)
    since_update = time.time() - task.updated_at.timestamp()  # an answer may just have come
    return max(0, min(since_model_call, since_update))
