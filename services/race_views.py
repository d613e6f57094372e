"""Shows races as clients see them, and waits until one has ended."""

import asyncio
from collections.abc import Sequence
from datetime import datetime

from adapters.store.store import Store
from domain.access.names import ADMIN
from domain.races.entry import Entry
from domain.races.race import Race, RaceState
from domain.races.standing import Standing
from domain.values import Value
from services.principals import Principal
from services.races import entries_of, get_race
from services.waiting import Deadline

_POLL_SECONDS = 0.1


class RaceView(Value):
    """A race, with the standings of its entries."""

    id: str
    title: str
    owner: str = ADMIN
    state: RaceState
    tasks: tuple[str, ...]
    winner: str | None
    reason: str | None
    error: str | None
    standings: tuple[Standing, ...]
    entries: tuple[Entry, ...] = ()
    deliver: bool = True  # whether the winner's branch is pushed
    pull_request: bool = False  # whether the winner gets a pull request
    created_at: datetime


async def wait_for_race(
    store: Store, principal: Principal, race_id: str, closing: asyncio.Event, seconds: float
) -> Race:
    """Returns a race once it has ended, or as it is when the time is up."""
    deadline = Deadline(seconds, closing)
    while True:
        race = await get_race(store, principal, race_id)
        if race.has_ended or deadline.has_passed:
            return race
        await asyncio.sleep(_POLL_SECONDS)


async def show_race(store: Store, principal: Principal, race: Race) -> RaceView:
    """Returns the race's view.

    An entry that has not been judged is read from its task. So is a lost one, which a person may
    have retried since.
    """
    tasks = await entries_of(store, principal, [race])
    usage = await store.ledger.totals(race.tasks)
    standings = {standing.task: standing for standing in race.standings}
    lost = [standing.task for standing in race.standings if standing.is_lost]
    unjudged = lost if standings else race.tasks
    for task in tasks:
        if task.id in unjudged:
            standings[task.id] = Standing.of(task, usage[task.id].cost_usd)
    entries = tuple(Entry.of(task, usage[task.id]) for task in tasks)
    race = race.but(standings=tuple(standings.values()))
    return RaceView(**dict(race), entries=entries)


async def show_races(store: Store, principal: Principal, page: Sequence[Race]) -> list[RaceView]:
    """Returns the views for a list, in which only a race that has not ended has its entries."""
    under_way = [race for race in page if not race.has_ended]
    tasks = await entries_of(store, principal, under_way)
    usage = await store.ledger.totals([task.id for task in tasks])
    entries = {task.id: Entry.of(task, usage[task.id]) for task in tasks}
    return [
        RaceView(**dict(race), entries=tuple(entries[one] for one in race.tasks if one in entries))
        for race in page
    ]
