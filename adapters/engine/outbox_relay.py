"""Carries the outbox to the engine, so that a change which was stored is never left unsaid."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from adapters.concurrency import pause
from adapters.engine.client import Engine
from adapters.store.store import Store
from domain.errors import Unavailable
from domain.task.model import Task

log = logging.getLogger("shiftboss")

_LOOK_AGAIN_SECONDS = 5  # for entries of a process that died before sending them


async def relay(store: Store, engine: Engine) -> None:
    async def send(wake: Callable[[Task], Awaitable[None]], entries: dict[int, str]) -> bool:
        async def tell(task_id: str) -> None:
            await wake(await store.tasks.get(task_id))

        if entries:
            await asyncio.gather(*map(tell, set(entries.values())))
            await store.outbox.remove(list(entries))
        return bool(entries)

    failing = False
    while True:
        try:
            while await send(engine.wake, await store.outbox.oldest()) or await send(
                engine.wake_forge, await store.outbox.oldest(for_forge=True)
            ):
                pass
        except Unavailable as error:
            if not failing:
                log.warning("%s Tasks are kept, and go on when it is back.", error)
            failing = True
            await asyncio.sleep(1)
        else:
            failing = False
            await pause(store.outbox.mail, _LOOK_AGAIN_SECONDS)
