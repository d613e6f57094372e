"""Makes the engine retry each stage that it gave out, but that no live worker is running.

A stage's heartbeat timeout would find those too, but slowly. Heartbeats are kept rare, because each
is a write in the engine for every running agent. A needless retry costs only time, since it waits
for the site's lock.
"""

import asyncio
import contextlib
import itertools
import random
from collections import Counter
from collections.abc import Iterator
from typing import Protocol

from adapters.dependencies import HasEngine, HasStore, HasWorker
from adapters.engine.client import StartedActivity
from adapters.store.presence import BEAT_SECONDS
from adapters.store.tasks import ActiveTask
from domain.errors import Unavailable

_QUIET_SECONDS = 0.25
_POLLS_TO_ASK_AGAIN = 10
_POLLS_TO_RETRY_AGAIN = 30
_MOST_FRUITLESS_QUESTIONS = 5  # at one poll


class _Needs(HasEngine, HasStore, HasWorker, Protocol):
    pass


class LostActivities:
    """The activities that run in this process, and the search for those that run nowhere."""

    def __init__(self, resources: _Needs) -> None:
        self._resources = resources
        self._host = resources.station.host
        self._running: Counter[str] = Counter()  # this process's activities, by task id
        self._arrivals = 0  # how many activities have ever started in this process
        # The tasks whose stages the engine said that another worker had.
        self._recently_asked: set[ActiveTask] = set()
        self._already_retried: set[ActiveTask] = set()
        # The stages that the engine said that this worker had, although they were not running here.
        self._awaited: dict[ActiveTask, StartedActivity] = {}
        # The tasks that had no stage under way when the engine was last asked.
        self._found_waiting: set[ActiveTask] = set()

    @contextlib.contextmanager
    def doing(self, task_id: str) -> Iterator[None]:
        """Marks one of this task's activities as running, for the length of the block."""
        self._arrivals += 1
        self._running[task_id] += 1
        try:
            yield
        finally:
            self._running -= {task_id: 1}  # unlike `[task_id] -= 1`, this drops a count of zero

    async def hand_back_the_last_runs(self) -> None:
        """Makes the engine retry the stages that this worker's previous process was running.

        Call it before the worker starts, when every stage in this worker's name is such a stage.
        """
        engine = self._resources.engine
        with contextlib.suppress(Unavailable):  # `keep_looking` will find them
            for task in await self._resources.store.tasks.at_work():
                for stage in await engine.stages_begun(task.id):
                    if stage.worker == self._host:
                        await engine.hand_back(stage)

    async def keep_looking(self) -> None:
        """Polls for lost stages for ever.

        The engine is asked about a task only once nobody is known to run it at two polls in a row.
        """
        store = self._resources.store
        previous_alive: set[str] = set()
        previous_peers: set[str] = set()
        previous_suspects: set[ActiveTask] = set()
        for poll in itertools.count():
            alive = {worker.name for worker in await store.presence.known("worker") if worker.alive}
            # Another worker counts as dead only after it has been silent at two polls.
            peers = (previous_alive | alive) - {self._host}
            if peers != previous_peers or poll % _POLLS_TO_ASK_AGAIN == 0:
                self._recently_asked.clear()
            if poll % _POLLS_TO_RETRY_AGAIN == 0:
                self._already_retried.clear()

            at_work = await store.tasks.at_work()
            self._already_retried &= at_work
            suspects: set[ActiveTask] = set()
            # If this worker's own beats do not reach the store, its peers' silence means nothing.
            if self._host in alive:
                suspects = {task for task in at_work if self._may_be_lost(task, peers)}
            self._awaited = {task: one for task, one in self._awaited.items() if task in suspects}
            self._found_waiting &= suspects
            await self._ask_about((suspects & previous_suspects) - self._recently_asked, peers)

            previous_alive = alive
            previous_peers = peers
            previous_suspects = suspects
            await asyncio.sleep(BEAT_SECONDS)

    def _may_be_lost(self, task: ActiveTask, peers: set[str]) -> bool:
        """Tells whether the task is neither running here nor on a live peer's own queue."""
        if task.id in self._running:
            return False
        peer_looks_after_it = task.host in peers and self._resources.queue_of(task.host)
        return not peer_looks_after_it

    async def _ask_about(self, suspects: set[ActiveTask], peers: set[str]) -> None:
        """Asks the engine about the suspects, until several have turned out to be only waiting.

        A busy engine keeps hundreds of tasks waiting between stages, and each question slows it
        further. Those that were found waiting come last, in random order so that each gets a turn.
        """
        shuffled = random.sample(list(suspects), len(suspects))
        shuffled.sort(key=lambda task: (task not in self._awaited, task in self._found_waiting))
        fruitless = 0
        for task in shuffled:
            if not await self._retry_if_lost(task, peers):
                self._awaited.pop(task, None)
                self._found_waiting.add(task)
                fruitless += 1
            if fruitless == _MOST_FRUITLESS_QUESTIONS:
                return

    async def _retry_if_lost(self, task: ActiveTask, peers: set[str]) -> bool:
        """Retries the task's stage if no live worker runs it. Returns False if none has begun.

        A stage can take seconds to reach a busy worker, and a retry would only queue behind it. So
        our own stage is lost only if it is missing at two polls, and no activity is arriving.
        """
        engine = self._resources.engine
        arrivals = self._arrivals
        stages = await engine.stages_begun(task.id)
        for stage in stages:
            if stage.worker != self._host:
                if stage.worker not in peers:
                    await engine.hand_back(stage)
                self._recently_asked.add(task)
            elif self._awaited.get(task) != stage:
                self._awaited[task] = stage
            elif task not in self._already_retried and arrivals == self._arrivals:
                await asyncio.sleep(_QUIET_SECONDS)
                if arrivals == self._arrivals and task.id not in self._running:
                    await engine.hand_back(stage)
                    self._already_retried.add(task)
        return bool(stages)
