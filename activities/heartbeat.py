"""Keeps a long activity from timing out, by sending heartbeats to the engine."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from temporalio import activity

from adapters.concurrency import alongside

_BEATS_PER_TIMEOUT = 3


@contextlib.asynccontextmanager
async def heartbeating() -> AsyncIterator[None]:
    """Sends the current activity's heartbeats for the length of the block."""
    timeout = activity.info().heartbeat_timeout
    assert timeout is not None

    async def beat() -> None:
        while True:
            await asyncio.sleep(timeout.total_seconds() / _BEATS_PER_TIMEOUT)
            activity.heartbeat()

    async with alongside(beat()):
        yield
