"""Which stages a worker hands back. The engine is scripted, since a real one cannot be made to lag on cue."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from activities import strays
from adapters.engine.client import Begun
from adapters.waiting import alongside
from tests.support.tasks import a_task


class Scene:
    """One task at a stage, as the worker `me` sees it. Any worker may take its stages."""

    def __init__(self, store, monkeypatch):
        self.store, self.holder, self.is_busy = store, "me", False
        self.asked, self.handed_back, self._looks = 0, [], asyncio.Semaphore(0)
        resources = SimpleNamespace(store=store, engine=self, station=SimpleNamespace(host="me"), queue_of={}.get)
        self.strays, self._at_work = strays.Strays(resources), store.tasks.at_work
        monkeypatch.setattr(strays, "BEAT_SECONDS", 0)
        monkeypatch.setattr(store.tasks, "at_work", self._look)

    async def _look(self):
        self._looks.release()
        return await self._at_work()

    async def stages_begun(self, task_id):
        self.asked += 1
        if self.is_busy:
            with self.strays.doing("another task"):
                pass
        return [Begun(task_id, "run", "1", self.holder)]

    async def hand_back(self, stage):
        self.handed_back.append(stage.worker)

    async def watch(self, *alive, looks=6):
        async with contextlib.AsyncExitStack() as parts:
            for name in alive:
                await parts.enter_async_context(self.store.presence.announced("worker", name))
            await parts.enter_async_context(alongside(self.strays.keep_looking()))
            for _ in range(looks):
                await self._looks.acquire()


@pytest.fixture
async def scene(store, monkeypatch):
    scene = Scene(store, monkeypatch)
    scene.task = await store.tasks.create(a_task(), "Do it", most_open=1)
    await store.tasks.set_slots("local", 1)
    return scene


async def test_a_stage_that_never_arrived_is_handed_back_only_once(scene):
    await scene.watch("me")
    assert scene.handed_back == ["me"]


async def test_one_that_may_be_standing_in_line_is_left_there(scene):
    scene.is_busy = True
    await scene.watch("me")
    assert (scene.asked > 1, scene.handed_back) == (True, [])


async def test_the_engine_is_not_asked_about_one_that_is_under_way_here(scene):
    with scene.strays.doing(scene.task.id):
        await scene.watch("me")
    assert scene.asked == 0


async def test_another_workers_is_left_alone_while_that_one_lives(scene):
    scene.holder = "peer"
    await scene.watch("me", "peer")
    assert (scene.asked, scene.handed_back) == (1, [])
    await scene.watch("me")
    assert set(scene.handed_back) == {"peer"}


async def test_a_worker_whose_own_beats_are_lost_takes_nobody_for_dead(scene):
    scene.holder = "peer"
    await scene.watch()
    assert scene.handed_back == []


async def test_at_its_start_a_worker_hands_back_only_what_is_in_its_own_name(scene):
    for holder in ("peer", "me"):
        scene.holder = holder
        await scene.strays.hand_back_the_last_runs()
    assert scene.handed_back == ["me"]
