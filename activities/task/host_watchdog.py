"""Notices when the machine of a remote attempt falls silent, and ends the waits for it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from activities.task.context import StageContext
from adapters.concurrency import alongside, forever
from domain.errors import Refusal
from domain.task.commands import HostLost

_POLL_SECONDS = 0.5
_FREE_FALSE_STARTS = 2  # a fleet member's ticket can be lost in a restart


@contextlib.asynccontextmanager
async def watching_host(step: StageContext) -> AsyncIterator[None]:
    """Watches a remote attempt's host, so that no wait for it within the block lasts for ever."""
    async with contextlib.AsyncExitStack() as stack:
        if step.task.attempt.at_outpost:
            step.site.post.open()
            await stack.enter_async_context(alongside(_give_up_when_lost(step)))
            if step.task.is_away:
                await stack.enter_async_context(alongside(forever(_report_silence, step)))
        yield


async def _give_up_when_lost(context: StageContext) -> None:
    """Ends every wait for the outpost's jobs, once the store says that the host is lost."""
    await context.until(lambda task: task.attempt.forsaken)
    context.site.post.give_up()


async def _report_silence(context: StageContext) -> None:
    """Records that the host is lost if its outpost is silent for `heartbeat_timeout_seconds`.

    Silence counts only while there is an API process to call, and never while this machine sleeps.
    """
    task = context.task
    attempt = task.attempt
    spool = context.site.post
    limit = context.config.orchestrator.heartbeat_timeout_seconds
    last_contact = spool.seen
    silent_since = time.monotonic()
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        contact = spool.seen
        if contact != last_contact or not await context.store.presence.any_alive("api"):
            silent_since = time.monotonic()
        last_contact = contact
        if time.monotonic() - silent_since <= limit:
            continue

        reason = (
            f"Nothing was heard from `{attempt.host}` for {limit:g} s "
            "(`heartbeat_timeout_seconds`)."
        )
        is_false_start = not contact and attempt.number <= task.retries + _FREE_FALSE_STARTS
        lost = HostLost(attempt=attempt.number, reason=reason, blameless=is_false_start)
        with contextlib.suppress(Refusal):
            await context.store.tasks.command(task.id, lost)
