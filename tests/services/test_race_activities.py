"""A race passes for idle only if a signal is sure to come."""

import asyncio
import dataclasses
from datetime import timedelta
from types import SimpleNamespace

from temporalio.testing import ActivityEnvironment

from activities.races.judging import RaceActivities
from adapters.store.store import open_store
from domain.errors import Unavailable
from domain.races.race import Race
from domain.task.states import State
from domain.workflow_types import RaceRef
from tests.support.tasks import a_task


async def test_judging_outlasts_an_outage_of_the_store(tmp_path, monkeypatch):
    async with open_store(tmp_path / "store.db") as store, store.presence.announced("worker", "w"):
        entries = [a_task().but(state=State.FAILED) for _ in range(2)]
        race = await store.races.create(Race(state="judging"), entries, "Do it", 10, None)
        judging, outage_over = asyncio.Event(), asyncio.Event()
        get_race, get_totals = store.races.get, store.ledger.totals

        async def get_with_one_outage(name):
            if judging.is_set():
                judging.clear()
                raise Unavailable("The store is away.")
            if reached_totals:
                outage_over.set()
            return await get_race(name)

        async def slow_totals(ids):
            reached_totals.append(True)
            judging.set()
            await outage_over.wait()
            return await get_totals(ids)

        reached_totals = []
        monkeypatch.setattr(store.races, "get", get_with_one_outage)
        monkeypatch.setattr(store.ledger, "totals", slow_totals)
        environment = ActivityEnvironment()
        timeout = timedelta(seconds=90)
        environment.info = dataclasses.replace(environment.info, heartbeat_timeout=timeout)
        advance = RaceActivities(SimpleNamespace(store=store)).advance
        report = await environment.run(advance, RaceRef(race_id=race.id))
    assert (report.state, report.is_idle) == ("failed", False)
