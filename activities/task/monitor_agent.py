"""Attends a running agent: copies its journal into the thread, and ends a turn that is over or has stalled."""

import asyncio
import contextlib
import json
import signal
import time
from collections.abc import AsyncIterator

from activities.task.checkpoints import keep_saving
from activities.task.context import StageContext
from adapters import logs
from adapters.concurrency import alongside, forever, in_thread
from adapters.files import write_whole
from adapters.harnesses import journal
from adapters.harnesses.driver import JOURNAL
from domain.task.model import Failure, Task

_SECONDS_TO_EXIT = 5
_LOOK_SECONDS = 0.5
_LOOKS_TO_A_STALL = 50


@contextlib.asynccontextmanager
async def monitoring(step: StageContext) -> AsyncIterator[None]:
    async with (
        alongside(_end_when_over(step)),
        alongside(forever(_follow_journal, step)),
        alongside(forever(_end_if_stalled, step)),
        alongside(forever(keep_saving, step)),
    ):
        yield


def stall(step: StageContext) -> Failure | None:
    reason = step.site.recall(f"{step.turn_name}-stalled")
    return Failure(reason=reason, retry=True, out_of_time=True) if reason else None


async def read_journal(step: StageContext) -> journal.Outcome | None:
    """Goes on from where the last reading ended, and returns the latest outcome."""
    site, name, attempt = step.site, step.turn_name, step.task.attempt
    path, offset = site.handover(name) / JOURNAL, int(site.recall(f"{name}-read") or 0)
    while (
        logs.size(path) > offset
        and (batch := await in_thread(journal.read, path, offset)).end > offset
    ):
        entries = {
            f"{attempt.number}.{attempt.turn}/{at}": entry for at, entry in batch.entries.items()
        }
        await step.resources.store.threads.add(step.task, entries)
        if batch.session:
            step.session_file.parent.mkdir(parents=True, exist_ok=True)
            write_whole(
                step.session_file, json.dumps({"id": batch.session, "heard": step.task.heard})
            )
        if batch.outcome:
            site.remember(f"{name}-outcome", batch.outcome.model_dump_json())
        offset = int(site.remember(f"{name}-read", str(batch.end)))
    noted = site.recall(f"{name}-outcome") if offset else None
    return journal.Outcome.model_validate_json(noted) if noted else None


def turn_is_over(task: Task) -> bool:
    """An agent that has called complete or fail, or that the gateway will not serve, need not be waited for."""
    return task.attempt.claim is not None or bool(
        task.attempt.obstacle and task.attempt.obstacle.decisive
    )


async def _end_when_over(step: StageContext) -> None:
    await step.until(turn_is_over)
    await asyncio.sleep(_SECONDS_TO_EXIT)
    step.turn.signal(signal.SIGTERM)


async def _follow_journal(step: StageContext) -> None:
    path, size = step.site.handover(step.turn_name) / JOURNAL, 0
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        if size != (size := logs.size(path)):
            await read_journal(step)


async def _end_if_stalled(step: StageContext) -> None:
    """Silence is timed on the monotonic clock from when this worker took over, so downtime and sleep do not count."""
    store, limit = (
        step.resources.store,
        step.agent.stall_seconds or step.resources.config.orchestrator.stall_seconds,
    )
    printed, active_at = -1, time.monotonic()
    while True:
        await asyncio.sleep(max(_LOOK_SECONDS, limit / _LOOKS_TO_A_STALL))
        if printed != (printed := logs.size(step.log) + step.turn.last_overflow):
            active_at = time.monotonic()
        if time.monotonic() - active_at <= limit:
            continue
        task = await store.tasks.get(step.task.id)
        idle = 0 if task.question else max(0, time.time() - await store.ledger.last_call_at(task))
        idle = min(
            idle, max(0, time.time() - task.updated_at.timestamp())
        )  # an answer may just have come
        active_at = time.monotonic() - idle
        if idle > limit:
            reason = (
                f"The agent stalled: no output and no model call for {limit:g} s (`stall_seconds`)."
            )
            step.site.remember(f"{step.turn_name}-stalled", reason)
            step.turn.signal(signal.SIGTERM)
