"""Finds the URL at which agents reach the API, and tells whether the API was down for an agent."""

import asyncio
import time
from typing import Protocol

from adapters.dependencies import HasConfig, HasStore, HasWorker
from adapters.store.presence import BEAT_SECONDS
from adapters.supervisor.job import Exit

_DEFAULT_URL = "http://127.0.0.1:8080"
_POLL_SECONDS = 0.5
_EXIT_DELAY_SECONDS = 3  # how long an agent may take to exit after a call has failed


class _Needs(HasConfig, HasStore, HasWorker, Protocol):
    pass


async def gateway_url(resources: _Needs) -> str:
    """Returns the URL at which an agent on this machine reaches Shiftboss's API."""
    settings = resources.config.orchestrator
    if url := resources.own_api or settings.internal_url:
        return url.rstrip("/")
    if api := await resources.store.presence.latest("api"):
        return api.name
    return (settings.public_url or _DEFAULT_URL).rstrip("/")


def restarted_since(resources: HasWorker, moment: float | None) -> bool:
    """Tells whether this worker's process started after the given Unix time."""
    return moment is not None and resources.station.started_at > moment


async def was_down(resources: _Needs, end: Exit) -> bool:
    """Tells whether an API process or the store was down when the agent's process ended.

    While every API process is down, this waits for one to come back.
    """
    store = resources.store
    asked_at = time.time()
    while True:
        apis = await store.presence.known("api")
        if resources.own_api or not apis:
            break
        # A process that was killed a moment ago still counts as alive, so each must beat again.
        live_apis = [api for api in apis if api.alive]
        if live_apis and all(api.seen_at > asked_at for api in live_apis):
            break
        await asyncio.sleep(_POLL_SECONDS)

    last_call_at = max(end.started_at, end.started_at + end.seconds - _EXIT_DELAY_SECONDS)
    api_restarted = any(api.started_at > last_call_at for api in apis)
    store_failed = store.database.failed_at > last_call_at
    api_died = any(not api.alive and api.seen_at > end.started_at - BEAT_SECONDS for api in apis)
    return api_restarted or store_failed or api_died
