"""Where agents find the API, and whether it was there for them."""

import asyncio
import time

from adapters.resources import Resources
from adapters.store.presence import BEAT_SECONDS
from adapters.supervisor.job import Exit

_DEFAULT_URL = "http://127.0.0.1:8080"
_SLOW_TO_DIE_SECONDS = 3  # between an agent's failed call and its exit


async def gateway_url(resources: Resources) -> str:
    settings = resources.config.orchestrator
    if url := resources.own_api or settings.internal_url:
        return url.rstrip("/")
    api = await resources.store.presence.latest("api")
    return api.name if api else (settings.public_url or _DEFAULT_URL).rstrip("/")


def restarted_since(resources: Resources, moment: float | None) -> bool:
    return moment is not None and resources.station.started_at > moment


async def was_away(resources: Resources, end: Exit) -> bool:
    """Whether an API process or the store was away when the process ended. While every API is, this waits."""
    store, asked_at = resources.store, time.time()
    since = max(end.started_at, end.started_at + end.seconds - _SLOW_TO_DIE_SECONDS)
    while True:
        apis = await store.presence.known("api")
        # One that was killed a moment ago still counts as alive, so each must show that it is.
        if (
            resources.own_api
            or not apis
            or (
                (live := [api for api in apis if api.alive])
                and all(api.seen_at > asked_at for api in live)
            )
        ):
            break
        await asyncio.sleep(0.5)
    came_back = any(api.started_at > since for api in apis) or store.database.failed_at > since
    return came_back or any(
        not api.alive and api.seen_at > end.started_at - BEAT_SECONDS for api in apis
    )
