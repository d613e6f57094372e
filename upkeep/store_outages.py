"""Stops a worker from taking work while it cannot reach the store.

The engine would otherwise go on giving that worker workflows and stages, which would then wait for
the outage to end although other workers could do them.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from adapters.concurrency import alongside, forever
from adapters.store.presence import BEAT_SECONDS, Presence

log = logging.getLogger("shiftboss")

# Well past the time after which other workers take this one for dead. A pause cancels activities,
# so a store that is only slow must not cause one.
_POLLS_TO_PAUSE = 10

Part = Callable[[], AbstractAsyncContextManager[object]]


class StoreWatch:
    """Pauses parts of a worker for as long as its heartbeats do not reach the store."""

    def __init__(self, presence: Presence) -> None:
        self._presence = presence
        self._is_lost = False
        self._changed = asyncio.Condition()

    async def keep_watching(self) -> None:
        """Watches the heartbeats for ever.

        Silence is counted in polls, so a sleep of this machine adds nothing.
        """
        silent_polls = 0
        while True:
            beats = self._presence.beats
            await asyncio.sleep(BEAT_SECONDS)
            silent_polls = silent_polls + 1 if self._presence.beats == beats else 0
            await self._set_lost(silent_polls >= _POLLS_TO_PAUSE)

    def pausing(self, part: Part) -> AbstractAsyncContextManager[object]:
        """Runs the part during the block. An outage ends the part, and then a new one starts."""
        return alongside(forever(self._run_until_lost, part))

    async def _run_until_lost(self, part: Part) -> None:
        await self._until(is_lost=False)
        async with part():
            await self._until(is_lost=True)

    async def _until(self, is_lost: bool) -> None:
        async with self._changed:
            await self._changed.wait_for(lambda: self._is_lost == is_lost)

    async def _set_lost(self, is_lost: bool) -> None:
        if is_lost == self._is_lost:
            return
        if is_lost:
            log.warning("This worker cannot reach the store, and takes no work until it can.")
        else:
            log.warning("This worker has reached the store again, and takes work.")
        async with self._changed:
            self._is_lost = is_lost
            self._changed.notify_all()
