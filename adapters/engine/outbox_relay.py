"""Relays the outbox to the engine, so that every stored change reaches its workflow."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from adapters.concurrency import wait_for_event
from adapters.engine.client import Engine
from adapters.store.store import Store
from domain.errors import Unavailable
from domain.task.model import Task

log = logging.getLogger("shiftboss")

_POLL_SECONDS = 5  # for entries of a process that died before sending them


async def relay(store: Store, engine: Engine) -> None:
    """Runs forever, and empties the outbox whenever it has entries and the engine is there."""
    failing = False
    while True:
        try:
            await _drain(store, engine)
        except Unavailable as error:
            if not failing:
                log.warning("%s Tasks are kept, and go on when it is back.", error)
            failing = True
            await asyncio.sleep(1)
        else:
            failing = False
            await wait_for_event(store.outbox.mail, _POLL_SECONDS)


async def _drain(store: Store, engine: Engine) -> None:
    """Sends batches until the outbox is empty. Entries for the forge go after all others."""
    while True:
        if entries := await store.outbox.oldest():
            await _send(store, engine.wake, entries)
        elif entries := await store.outbox.oldest(for_forge=True):
            await _send(store, engine.wake_forge, entries)
        else:
            return


async def _send(
    store: Store, wake: Callable[[Task], Awaitable[None]], entries: dict[int, str]
) -> None:
    """Wakes each task that the entries name, once, and then removes the entries."""

    async def wake_task(task_id: str) -> None:
        await wake(await store.tasks.get(task_id))

    await asyncio.gather(*map(wake_task, set(entries.values())))
    await store.outbox.remove(list(entries))
