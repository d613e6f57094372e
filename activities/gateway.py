"""Where agents find the API, and whether it was there for them."""

import asyncio
import contextlib

import httpx

from adapters.resources import Resources
from adapters.supervisor.job import Exit

_DEFAULT_URL = "http://127.0.0.1:8080"
_SLOW_TO_DIE_SECONDS = 3  # between an agent's failed call and its exit


async def gateway_url(resources: Resources) -> str:
    api = await resources.store.presence.latest("api")
    return api.name if api else (resources.config.orchestrator.public_url or _DEFAULT_URL).rstrip("/")


async def restarted_since(resources: Resources, moment: float | None) -> bool:
    worker = await resources.store.presence.latest("worker")
    return moment is not None and worker is not None and worker.started_at > moment


async def was_away(resources: Resources, end: Exit) -> bool:
    """Whether the API was down when the process ended. If it still is, this waits for it to come back."""
    presence = resources.store.presence
    while (api := await presence.latest("api")) and not await _answers(api.name):
        await asyncio.sleep(1)
    api = await presence.latest("api")
    ended_at = end.started_at + end.seconds
    return api is not None and end.started_at < api.started_at and ended_at < api.started_at + _SLOW_TO_DIE_SECONDS


async def _answers(url: str) -> bool:
    with contextlib.suppress(httpx.HTTPError):
        async with httpx.AsyncClient(trust_env=False, verify=False) as client:  # ours, and plain HTTP
            await client.get(f"{url}/healthz")
        return True
    return False
