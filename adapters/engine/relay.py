"""Carries the outbox to the engine, so that a change which was stored is never left unsaid."""

import asyncio
import logging

from adapters.engine.client import Engine
from adapters.store.store import Store
from adapters.waiting import pause
from domain.errors import Unavailable

log = logging.getLogger("shiftboss")

_LOOK_AGAIN_SECONDS = 5  # for entries of a process that died before sending them


async def relay(store: Store, engine: Engine) -> None:
    async def wake(task_id: str) -> None:
        await engine.wake(await store.tasks.get(task_id))

    failing = False
    while True:
        try:
            while entries := await store.outbox.oldest():
                await asyncio.gather(*map(wake, set(entries.values())))
                await store.outbox.remove(list(entries))
        except Unavailable as error:
            if not failing:
                log.warning("%s Tasks are kept, and go on when it is back.", error)
            failing = True
            await asyncio.sleep(1)
        else:
            failing = False
            await pause(store.outbox.mail, _LOOK_AGAIN_SECONDS)
