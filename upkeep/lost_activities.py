"""Hands back to the engine each stage that it gave out, but that no live worker is doing.

A stage's heartbeat would show that too, but is rare: each one is a write in the engine, for every running agent.
A mistake here costs only time, since the next try waits for the site's lock.
"""

import asyncio
import contextlib
import itertools
from collections import Counter
from collections.abc import Iterator

from adapters.resources import Resources
from adapters.store.presence import BEAT_SECONDS
from adapters.store.tasks import AtWork
from domain.errors import Unavailable

_LULL_SECONDS = 0.25
_LOOKS_TO_ASK_AGAIN = 10


class LostActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources, self._host = resources, resources.station.host
        self._under_way: Counter[str] = Counter()  # tries in this process, by task
        self._arrivals = 0
        self._asked: set[AtWork] = set()  # lately, and they were another worker's
        self._lost_once: set[AtWork] = set()

    @contextlib.contextmanager
    def doing(self, task_id: str) -> Iterator[None]:
        self._arrivals += 1
        self._under_way[task_id] += 1
        try:
            yield
        finally:
            self._under_way -= {task_id: 1}

    async def hand_back_the_last_runs(self) -> None:
        """Before the worker starts: whatever is in its name then was given to the process before it."""
        store, engine = self._resources.store, self._resources.engine
        with contextlib.suppress(Unavailable):  # then the looks find them
            for task in await store.tasks.at_work():
                for stage in await engine.stages_begun(task.id):
                    if stage.worker == self._host:
                        await engine.hand_back(stage)

    async def keep_looking(self) -> None:
        """The engine is asked about a task that has been at a stage for two looks, with no try of it here."""
        store, suspects, others, alive = (
            self._resources.store,
            set[AtWork](),
            set[str](),
            set[str](),
        )
        for look in itertools.count():
            before, alive = (
                alive,
                {one.name for one in await store.presence.known("worker") if one.alive},
            )
            if (
                others != (others := (before | alive) - {self._host})
                or look % _LOOKS_TO_ASK_AGAIN == 0
            ):
                self._asked.clear()
            at_work = await store.tasks.at_work()
            self._lost_once &= at_work
            # If this worker's own beats do not reach the store, the others' silence means nothing.
            unseen = {
                task for task in at_work if self._host in alive and self._is_unseen(task, others)
            }
            for task in (unseen & suspects) - self._asked:
                await self._ask_about(task, others)
            suspects = unseen
            await asyncio.sleep(BEAT_SECONDS)

    def _is_unseen(self, task: AtWork, others: set[str]) -> bool:
        """A live worker looks after its own queue."""
        return task.id not in self._under_way and not (
            task.host in others and self._resources.queue_of(task.host)
        )

    async def _ask_about(self, task: AtWork, others: set[str]) -> None:
        """A busy worker's stages stand in line inside the SDK, and a new try would only join the end of that line.

        So one of its own counts as lost only in a lull, and only once.
        """
        engine, arrivals = self._resources.engine, self._arrivals
        for stage in await engine.stages_begun(task.id):
            if stage.worker != self._host:
                if stage.worker not in others:
                    await engine.hand_back(stage)
                self._asked.add(task)
            elif task not in self._lost_once and arrivals == self._arrivals:
                await asyncio.sleep(_LULL_SECONDS)
                if arrivals == self._arrivals and task.id not in self._under_way:
                    await engine.hand_back(stage)
                    self._lost_once.add(task)
