"""Drops the fleet members that have stopped sending heartbeats."""

import asyncio
from datetime import UTC, datetime, timedelta
from typing import Protocol

from adapters.dependencies import HasConfig, HasStore

_MAX_PERIOD_SECONDS = 5
_MAX_LATENESS_SECONDS = 5  # a poll that is later than this shows that the machine slept


class _Needs(HasConfig, HasStore, Protocol):
    pass


async def drop_silent_members(resources: _Needs) -> None:
    """Drops each member that is silent for `heartbeat_timeout_seconds`. Runs for ever.

    Silence counts only since the API was last down, or this machine last slept.
    """
    timeout = timedelta(seconds=resources.config.orchestrator.heartbeat_timeout_seconds)
    period = min(_MAX_PERIOD_SECONDS, timeout.total_seconds() / 4)
    polled_at = datetime.now(UTC)
    listening_since = polled_at
    while True:
        await asyncio.sleep(period)
        api = await resources.store.presence.latest("api")
        now = datetime.now(UTC)
        has_slept = (now - polled_at).total_seconds() > period + _MAX_LATENESS_SECONDS
        if not api or not api.alive or has_slept:
            listening_since = now
        else:
            api_started_at = datetime.fromtimestamp(api.started_at, UTC)
            if now - max(listening_since, api_started_at) > timeout:
                await resources.store.fleet.drop_silent(now - timeout)
        polled_at = now
