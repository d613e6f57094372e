"""Which stages a worker hands back.

The engine and the beats are scripted: real ones cannot lag on cue.
"""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from adapters.concurrency import alongside, first_of
from adapters.engine.client import StartedActivity
from tests.support.tasks import a_task
from upkeep import lost_activities


class Scene:
    """One task at a stage, as the worker `me` sees it. It looks only when it is let."""

    def __init__(self, store, parts):
        self.store, self.holder, self.is_busy, self.queues = store, "me", False, {}
        self.asked, self.handed_back = 0, []
        self.waiting = set()  # the tasks whose stage the engine has given to nobody
        station = SimpleNamespace(host="me")
        self.strays = lost_activities.LostActivities(
            SimpleNamespace(store=store, engine=self, station=station, queue_of=self.queues.get)
        )
        self.alive, self._parts, self._loop, self._turns = {"me"}, parts, None, asyncio.Queue()

    async def known(self, role):
        await self._turns.put(go := asyncio.Event())
        await go.wait()
        return [SimpleNamespace(name=name, alive=True) for name in self.alive]

    async def stages_begun(self, task_id):
        self.asked += 1
        if task_id in self.waiting:
            return []
        if self.is_busy:
            asyncio.get_running_loop().call_soon(self._another_arrives)
        return [StartedActivity(task_id, "run", "1", self.holder)]

    def _another_arrives(self):
        with self.strays.doing("another task"):
            pass

    async def hand_back(self, stage):
        self.handed_back.append(stage.worker)

    async def look(self, times):
        if not self._loop:
            self._loop = await self._parts.enter_async_context(
                alongside(self.strays.keep_looking())
            )
            await self._until_the_next_look()
        for _ in range(times):
            self._go.set()
            await self._until_the_next_look()

    async def _until_the_next_look(self):
        async with alongside(self._turns.get()) as turn:
            await first_of(turn, self._loop)
            self._go = (self._loop if self._loop.done() else turn).result()


@pytest.fixture
async def scene(store, monkeypatch):
    async with contextlib.AsyncExitStack() as parts:
        scene = Scene(store, parts)
        monkeypatch.setattr(lost_activities, "BEAT_SECONDS", 0)
        monkeypatch.setattr(store.presence, "known", scene.known)
        scene.task = await store.tasks.create(a_task(), "Do it", most_open=1)
        await store.tasks.set_slots("worker/peer", 1)
        yield scene


async def test_a_stage_that_never_arrived_is_handed_back_at_the_third_look_and_seldom_again(scene):
    await scene.look(2)
    assert scene.handed_back == []
    await scene.look(1)
    assert scene.handed_back == ["me"]
    await scene.look(27)
    assert scene.handed_back == ["me"]
    await scene.look(1)
    assert scene.handed_back == ["me", "me"]


async def test_a_busy_engine_gets_few_questions_and_a_lost_stage_is_still_found(scene, monkeypatch):
    monkeypatch.setattr(lost_activities, "_MOST_FRUITLESS_QUESTIONS", 2)
    for _ in range(4):
        waiting = await scene.store.tasks.create(a_task(), "Do it", most_open=5)
        scene.waiting.add(waiting.id)
    await scene.store.tasks.set_slots("worker/peer", 5)
    await scene.look(2)
    assert scene.asked <= 3
    while not scene.handed_back:
        await scene.look(1)
    assert scene.handed_back == ["me"]


async def test_one_that_may_be_standing_in_line_is_left_there_until_a_lull(scene):
    scene.is_busy = True
    await scene.look(4)
    assert (scene.asked, scene.handed_back) == (3, [])
    scene.is_busy = False
    await scene.look(1)
    assert scene.handed_back == ["me"]


async def test_the_engine_is_not_asked_about_one_running_here_or_on_a_live_workers_queue(scene):
    with scene.strays.doing(scene.task.id):
        await scene.look(3)
    scene.queues["worker/peer"] = "its own"
    scene.alive.add("worker/peer")
    await scene.look(3)
    assert scene.asked == 0


async def test_another_workers_is_seldom_asked_about_and_goes_back_after_two_silent_looks(scene):
    scene.holder, scene.alive = "worker/peer", {"me", "worker/peer"}
    await scene.look(11)
    scene.alive = {"me"}
    await scene.look(1)
    assert (scene.asked, scene.handed_back) == (2, [])
    await scene.look(5)
    assert scene.handed_back == ["worker/peer"]


async def test_a_worker_whose_own_beats_are_lost_takes_nobody_for_dead(scene):
    scene.holder, scene.alive = "worker/peer", set()
    await scene.look(4)
    assert scene.handed_back == []


async def test_at_its_start_a_worker_hands_back_only_what_is_in_its_own_name(scene):
    for holder in ("worker/peer", "me"):
        scene.holder = holder
        await scene.strays.hand_back_the_last_runs()
    assert scene.handed_back == ["me"]
