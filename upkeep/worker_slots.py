"""Keeps the slots true to the workers that are there, and takes attempts away from one that never returns."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator

from adapters.concurrency import alongside, forever
from adapters.resources import Resources
from adapters.store.presence import BEAT_SECONDS
from domain.errors import Unavailable
from domain.task.model import is_worker

_LOOK_SECONDS = 1


@contextlib.asynccontextmanager
async def offering_slots(resources: Resources) -> AsyncIterator[None]:
    async def keep_offering() -> (
        None
    ):  # the others withdraw its slots if it falls silent for a while
        while True:
            resources.station.show_life()
            await asyncio.sleep(BEAT_SECONDS)
            await _offer_slots(resources)

    await _offer_slots(resources)
    try:
        async with alongside(forever(keep_offering)):
            yield
    finally:
        with contextlib.suppress(Unavailable):
            await resources.store.tasks.set_slots(resources.station.host, 0)


async def until_drained(resources: Resources) -> None:
    station = resources.station
    while not station.drain_file.exists():
        await asyncio.sleep(_LOOK_SECONDS)

    async def drained() -> None:
        await _offer_slots(resources)
        while (await resources.store.fleet.load()).get(station.host):
            await asyncio.sleep(_LOOK_SECONDS)

    await forever(drained, until_done=True)


async def replace_silent_workers(resources: Resources) -> None:
    """Silence is counted in looks, so that an outage of the store or a sleep of this machine adds nothing to it."""
    store, limit = resources.store, resources.config.orchestrator.heartbeat_timeout_seconds
    looks: Counter[str] = Counter()
    while True:
        await asyncio.sleep(BEAT_SECONDS)
        there = {
            resources.station.host,
            *(one.name for one in await store.presence.known("worker") if one.alive),
        }
        missing = [
            host for host in await store.fleet.capacity() if is_worker(host) and host not in there
        ]
        looks = Counter({host: looks[host] + 1 for host in missing})
        for host in (host for host, count in looks.items() if count > 1):
            await store.fleet.relieve(host, for_good=(looks[host] - 1) * BEAT_SECONDS >= limit)


async def _offer_slots(resources: Resources) -> None:
    station, store = resources.station, resources.store
    slots = 0 if station.drain_file.exists() else resources.config.orchestrator.max_running
    if (await store.fleet.capacity()).get(station.host, 0) != slots:
        await store.tasks.set_slots(station.host, slots)
