"""Waits for work to change, and checks that there is a worker to change it.

`closing` is set when the server shuts down. It ends every wait, so that none delays the shutdown.
"""

import asyncio
import time
from collections.abc import Callable

from adapters.concurrency import alongside, first_of
from adapters.store.store import Store
from domain.errors import Unauthorized, Unavailable
from domain.task.model import Task
from domain.task.states import Stage

START_A_WORKER = "Start one with `shiftboss worker`."

_PREPARING_SECONDS = 120


class Deadline:
    """The time limit of a request that polls the store. A shutdown ends it early."""

    def __init__(self, seconds: float, closing: asyncio.Event) -> None:
        self._seconds = seconds
        self._closing = closing
        self._started_at = time.monotonic()

    @property
    def elapsed(self) -> float:
        """The seconds since the wait began."""
        return time.monotonic() - self._started_at

    @property
    def has_passed(self) -> bool:
        """Whether the request must be answered now."""
        return self.elapsed >= self._seconds or self._closing.is_set()


async def wait_for_task(
    store: Store,
    closing: asyncio.Event,
    name: str,
    seconds: float,
    condition: Callable[[Task], bool],
) -> Task:
    """Returns the task once it meets the condition, or as it is when the time is up."""
    task = await store.tasks.get(name)
    if condition(task) or not seconds:
        return task
    async with (
        alongside(store.tasks.until(task.id, condition)) as met,
        alongside(closing.wait()) as closed,
    ):
        await first_of(met, closed, timeout=seconds)
        return met.result() if met.done() else await store.tasks.get(task.id)


async def wait_until_prepared(store: Store, closing: asyncio.Event, task: Task) -> Task:
    """Returns the task once its branch has been made.

    A fleet member gets its token at once, and may use the token before the prepare stage is over.
    """
    if task.stage is not Stage.PREPARE:
        return task
    task = await wait_for_task(
        store, closing, task.id, _PREPARING_SECONDS, lambda latest: latest.stage != Stage.PREPARE
    )
    if task.stage is Stage.PREPARE:
        raise Unavailable("The task's branch is still being made. Try again.")
    if task.stage is not Stage.RUN:
        hold_reason = task.hold.reason if task.hold else ""
        raise Unauthorized(f"The attempt has ended. {task.error or hold_reason}".strip())
    return task


async def require_worker(store: Store, remedy: str = START_A_WORKER) -> None:
    """Raises `Unavailable` unless a worker is running."""
    if not await store.presence.any_alive("worker"):
        raise Unavailable(f"No worker is running. {remedy}")


async def require_still_up(store: Store, closing: asyncio.Event) -> None:
    """Raises `Unavailable` if the server is shutting down, or if no worker is running."""
    if closing.is_set():
        raise Unavailable("Shiftboss is shutting down. What has begun goes on when it is back.")
    await require_worker(store)
