"""When a worker's parts are paused, and what becomes of a part that fails."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from adapters.concurrency import alongside
from upkeep import store_outages
from upkeep.store_outages import StoreWatch


class Cluster:
    """A store that hears each heartbeat while it is up, and an engine."""

    store_is_up = engine_is_up = True
    _beats = 0

    @property
    def beats(self):
        self._beats += self.store_is_up
        return self._beats

    async def engine_answers(self):
        return self.engine_is_up


async def test_a_part_ends_while_the_store_is_away_and_starts_again_once_the_engine_answers_too(
    monkeypatch,
):
    monkeypatch.setattr(store_outages, "BEAT_SECONDS", 0)
    cluster, history = Cluster(), []
    watch = StoreWatch(cluster, cluster.engine_answers)

    @contextlib.asynccontextmanager
    async def part():
        history.append("start")
        yield
        history.append("end")

    async def after_polls(count):
        for _ in range(count):
            await asyncio.sleep(0)
        return history

    async with watch.pausing(part), alongside(watch.keep_watching()):
        cluster.store_is_up = False
        await after_polls(5)
        cluster.store_is_up = True
        assert await after_polls(50) == ["start"]

        cluster.store_is_up = cluster.engine_is_up = False
        assert await after_polls(50) == ["start", "end"]
        cluster.store_is_up = True
        assert await after_polls(50) == ["start", "end"]
        cluster.engine_is_up = True
        assert await after_polls(50) == ["start", "end", "start"]


async def test_a_part_that_fails_ends_the_worker_with_its_error():
    def part():
        raise RuntimeError("The namespace is gone.")

    async def worker():
        async with StoreWatch(SimpleNamespace(), None).pausing(part):
            await asyncio.Event().wait()

    with pytest.raises(RuntimeError, match="namespace"):
        await asyncio.create_task(worker())
