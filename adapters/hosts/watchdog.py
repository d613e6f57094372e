"""Notices when the machine of a remote attempt falls silent, and ends the waits for it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from adapters.concurrency import alongside, forever
from adapters.outpost.spool import Spool
from adapters.store.store import Store
from domain.errors import Refusal
from domain.task.commands import HostLost
from domain.task.model import Task

_POLL_SECONDS = 0.5
_FREE_FALSE_STARTS = 2  # a fleet member's ticket can be lost in a restart


@contextlib.asynccontextmanager
async def watching(store: Store, task: Task, spool: Spool, limit: float) -> AsyncIterator[None]:
    """Opens the spool, and gives up on an outpost that is silent for `limit` seconds."""
    spool.open()
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(alongside(_give_up_when_lost(store, task, spool)))
        if task.is_away:
            reporting = forever(_report_silence, store, task, spool, limit)
            await stack.enter_async_context(alongside(reporting))
        yield


async def _give_up_when_lost(store: Store, task: Task, spool: Spool) -> None:
    """Ends every wait for the outpost's jobs, once the store says that the host is lost."""
    await store.tasks.until(task.id, lambda latest: latest.attempt.forsaken)
    spool.give_up()


async def _report_silence(store: Store, task: Task, spool: Spool, limit: float) -> None:
    """Records that the host is lost if its outpost is silent for `limit` seconds.

    Silence counts only while there is an API process to call, and never while this machine sleeps.
    """
    attempt = task.attempt
    last_contact = spool.seen
    silent_since = time.monotonic()
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        contact = spool.seen
        if contact != last_contact or not await store.presence.any_alive("api"):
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
            await store.tasks.command(task.id, lost)
