"""Stops a worker from taking work while it cannot reach the store.

The engine would otherwise go on giving that worker workflows and stages, which would then wait for
the outage to end although other workers could do them.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable

from adapters.concurrency import alongside
from adapters.store.presence import BEAT_SECONDS, Presence

log = logging.getLogger("shiftboss")

# A pause cancels the running activities, as a restart does. So it comes only well after other
# workers have taken this one for dead.
_POLLS_TO_PAUSE = 10

# Makes something that runs during a block, such as the SDK's worker or the leader's loops.
Part = Callable[[], contextlib.AbstractAsyncContextManager[object]]


class StoreWatch:
    """Pauses parts of a worker for as long as its heartbeats do not reach the store."""

    def __init__(self, presence: Presence, engine_answers: Callable[[], Awaitable[bool]]) -> None:
        self._presence = presence
        self._engine_answers = engine_answers
        self._is_paused = False
        self._changed = asyncio.Condition()

    async def keep_watching(self) -> None:
        """Pauses the parts at each outage, and resumes them after it. Runs for ever."""
        while True:
            await self._until_store_is_silent()
            log.warning("This worker cannot reach the store, and takes no work until it can.")
            await self._set_paused(True)
            # The SDK's worker fails for good if it starts while the engine is away.
            while not (await self._heartbeat_gets_through() and await self._engine_answers()):
                pass
            log.warning("This worker has reached the store again, and takes work.")
            await self._set_paused(False)

    @contextlib.asynccontextmanager
    async def pausing(self, part: Part) -> AsyncIterator[None]:
        """Runs the part during the block. An outage ends the part, and then a new one starts.

        If a part fails, the block is cancelled and raises that error. The worker would otherwise
        look alive, and be given tasks that it never starts.
        """
        owner = asyncio.current_task()
        assert owner

        def cancel_block(_: object) -> None:
            owner.cancel()

        async with alongside(self._run_between_pauses(part)) as running:
            running.add_done_callback(cancel_block)
            try:
                yield
            finally:
                running.remove_done_callback(cancel_block)
                if running.done():
                    running.result()

    async def _run_between_pauses(self, part: Part) -> None:
        while True:
            await self._until(is_paused=False)
            async with part():
                await self._until(is_paused=True)

    async def _until_store_is_silent(self) -> None:
        """Waits until no heartbeat has reached the store for `_POLLS_TO_PAUSE` polls.

        The time is counted in polls, so that a sleep of this machine adds nothing.
        """
        silent_polls = 0
        while silent_polls < _POLLS_TO_PAUSE:
            silent_polls = 0 if await self._heartbeat_gets_through() else silent_polls + 1

    async def _heartbeat_gets_through(self) -> bool:
        """Waits for one poll, and tells whether a heartbeat reached the store meanwhile."""
        beats = self._presence.beats
        await asyncio.sleep(BEAT_SECONDS)
        return self._presence.beats != beats

    async def _until(self, is_paused: bool) -> None:
        async with self._changed:
            await self._changed.wait_for(lambda: self._is_paused == is_paused)

    async def _set_paused(self, is_paused: bool) -> None:
        async with self._changed:
            self._is_paused = is_paused
            self._changed.notify_all()
