"""Hands back to the engine each stage that it gave out, but that no live worker is doing.

A stage's heartbeat would show that too, but is rare: each one is a write in the engine, for every running agent.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Iterator

from adapters.resources import Resources
from adapters.store.presence import BEAT_SECONDS


class Strays:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._under_way: Counter[str] = Counter()  # tries in this process, by task

    @contextlib.contextmanager
    def doing(self, task_id: str) -> Iterator[None]:
        self._under_way[task_id] += 1
        try:
            yield
        finally:
            self._under_way -= {task_id: 1}

    async def hand_back(self) -> None:
        """What this worker had before a restart goes back at once. The rest must be astray at two looks in a row.

        A mistake does no harm, since the next try waits for the site's lock.
        """
        store, engine, host = self._resources.store, self._resources.engine, self._resources.station.host
        suspects: set[tuple[str, str]] | None = None
        while True:
            others = {one.name for one in await store.presence.known("worker") if one.alive} - {host}
            at_work = await store.tasks.at_work(but_not_on=others)
            unseen = {(task_id, stage) for task_id, stage in at_work if task_id not in self._under_way}
            for task_id, _ in unseen if suspects is None else unseen & suspects:
                for stage in await engine.stages_begun(task_id):
                    is_astray = stage.worker == host if suspects is None else stage.worker not in others
                    if is_astray and task_id not in self._under_way:
                        await engine.hand_back(stage)
            suspects = unseen
            await asyncio.sleep(BEAT_SECONDS)
