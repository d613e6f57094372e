"""Ways to wait in asyncio that stay safe under cancellation."""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from adapters import disk
from adapters.locks import try_lock
from domain.errors import Unavailable

T = TypeVar("T")

_turns: WeakValueDictionary[Path, asyncio.Lock] = WeakValueDictionary()


async def finish(work: Awaitable[T]) -> T:
    """Lets the work end before a cancellation takes effect."""
    future = asyncio.ensure_future(work)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        await _outlast(future)
        raise


async def _outlast(future: asyncio.Future[Any]) -> None:
    while not future.done():  # Starlette cancels again and again, until the task has gone
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.wait([future])
    if not future.cancelled():
        future.exception()


async def in_thread(work: Callable[..., T], *arguments: Any) -> T:
    """A thread cannot be cancelled. Waiting for it keeps it from writing behind the caller's back."""
    return await finish(asyncio.get_running_loop().run_in_executor(None, work, *arguments))


async def pause(event: asyncio.Event, seconds: float) -> bool:
    """Waits for the event or the time, says whether it was the event, and leaves it clear."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    was_set = event.is_set()
    event.clear()
    return was_set


async def first_of(*futures: asyncio.Future[Any], timeout: float | None = None) -> None:
    await asyncio.wait(futures, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)


@contextlib.asynccontextmanager
async def alongside(work: Awaitable[T]) -> AsyncIterator[asyncio.Future[T]]:
    """Runs the work for the length of the block. If it has not ended by then, it is cancelled."""
    future = asyncio.ensure_future(work)
    try:
        yield future
    finally:
        future.cancel()
        await finish(asyncio.gather(future, return_exceptions=True))


async def forever(
    service: Callable[..., Awaitable[None]], *arguments: Any, until_done: bool = False
) -> None:
    """For loops that nobody awaits: one that died unseen would leave a server that only looks alive."""
    while True:
        try:
            await service(*arguments)
            if until_done:
                return
        except Exception as error:
            if not isinstance(error, Unavailable) and not disk.is_the_cause(error):
                logging.getLogger("shiftboss").exception("A loop failed, and starts again.")
        await asyncio.sleep(1)


@contextlib.asynccontextmanager
async def locked(path: Path, look_seconds: float = 0.02) -> AsyncIterator[None]:
    """Excludes this process's other tasks, in order of arrival, and other processes."""
    async with _turns.setdefault(path, asyncio.Lock()):
        path.parent.mkdir(parents=True, exist_ok=True)
        while (descriptor := try_lock(path)) is None:
            await asyncio.sleep(look_seconds)
        try:
            yield
        finally:
            os.close(descriptor)
