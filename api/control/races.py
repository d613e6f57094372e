"""Starts, reads and steers races."""

import asyncio
import contextlib
import time
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request
from pydantic import Field

from adapters.git.mirror import create_bare
from adapters.git.runner import GitError
from api.bodies import documented, read_model
from api.control.tasks import Cursor, Limit
from api.errors import answering, problem
from api.service import Service, TheService
from domain.errors import BadInput, Unavailable
from domain.races.race import Race, RaceState, Standing
from domain.task import attempt_tokens
from domain.task.model import Task
from domain.task.request import NewTask
from domain.values import Input, Name, Value
from services.submission import draft_task

router = APIRouter(prefix="/races", route_class=answering(problem))

_MOST_ENTRIES = 20


class NewRace(NewTask):
    agents: Annotated[tuple[Name, ...], Field(min_length=1)]
    copies: Annotated[int, Field(ge=1, strict=True)] = 1


class Pick(Input):
    task: Name


class RaceView(Value):
    id: str
    title: str
    state: RaceState
    tasks: tuple[str, ...]
    winner: str | None
    reason: str | None
    error: str | None
    standings: tuple[Standing, ...]
    created_at: datetime


class RacePage(Value):
    races: list[RaceView]
    next_cursor: str | None


@router.post("", status_code=201, openapi_extra=documented(NewRace))
async def start_race(
    service: TheService, request: Request, idempotency_key: Annotated[str | None, Header()] = None
) -> RaceView:
    """`budget_usd` and `budget_tokens` hold for all the entries together."""
    given, race = await read_model(request, service.config.limits, NewRace), Race()
    if given.id or given.agent:
        raise BadInput(
            "A race takes `agents`, and its entries get ids of their own: leave out `id` and `agent`."
        )
    if not 2 <= len(given.agents) * given.copies <= _MOST_ENTRIES:
        raise BadInput(
            f"A race has 2 to {_MOST_ENTRIES} entries. Give more than one agent, or `copies`."
        )
    entries = await _entries(service, given, race.id)
    spec, key = (
        entries[0].spec,
        idempotency_key and attempt_tokens.digest(f"{idempotency_key}\0{given.model_dump_json()}"),
    )
    race = race.but(title=spec.title, deliver=spec.deliver, pull_request=spec.pull_request)
    held_back = [
        task.but(spec=task.spec.but(race=race.id, deliver=False, pull_request=False))
        for task in entries
    ]
    races, most_open = service.resources.store.races, service.config.limits.open_tasks
    return await _woken(
        service, await races.create(race, held_back, given.prompt, most_open, key or None)
    )


@router.get("")
async def list_races(service: TheService, limit: Limit = 50, cursor: Cursor = None) -> RacePage:
    found, after = await service.resources.store.races.page(limit, int(cursor or 0))
    return RacePage(
        races=[RaceView(**dict(race)) for race in found], next_cursor=str(after) if after else None
    )


@router.get("/{race_id}")
async def get_race(
    race_id: str, service: TheService, wait: Annotated[float, Query(ge=0, le=86400)] = 0
) -> RaceView:
    """With `wait`, answers once its winner is delivered or it has ended with none, or when the seconds are up."""
    deadline = time.monotonic() + wait
    while not (race := await service.resources.store.races.get(race_id)).has_ended:
        if time.monotonic() >= deadline or service.closing.is_set():
            break
        await asyncio.sleep(0.1)
    return await _show(service, race)


@router.post("/{race_id}/abort", status_code=202)
async def abort_race(race_id: str, service: TheService) -> RaceView:
    return await _show(service, await service.resources.store.races.abort(race_id))


@router.post("/{race_id}/pick", status_code=202, openapi_extra=documented(Pick))
async def pick_winner(race_id: str, service: TheService, request: Request) -> RaceView:
    entry = (await read_model(request, service.config.limits, Pick)).task
    return await _woken(service, await service.resources.store.races.pick(race_id, entry))


async def _entries(service: Service, given: NewRace, race_id: str) -> list[Task]:
    """The base is looked up now, so that an entry which waits for a slot starts where the others did."""
    config, data = service.config, service.resources.data
    given = given.but(labels=(*(given.labels or ()), f"race:{race_id}"))
    if not (given.repo or config.orchestrator.default_repo):
        await create_bare(own := data.new_repo(race_id))
        given = given.but(repo=str(own))
    agents = [agent for agent in given.agents for _ in range(given.copies)]
    entries = [
        draft_task(given.but(agent=agent), config, data, await service.tasks.unused_alias())
        for agent in agents
    ]
    if given.base_commit:
        return entries
    try:
        listing = await service.resources.origin(config.repo_of(entries[0].spec)).list()
    except GitError as error:
        raise (Unavailable if error.is_the_network else BadInput)(str(error)) from None
    branch, commit = listing.choose_base(given.base)
    return [
        task.but(spec=task.spec.but(base=branch or given.base, base_commit=commit))
        for task in entries
    ]


async def _woken(service: Service, race: Race) -> RaceView:
    with contextlib.suppress(Unavailable):  # upkeep wakes every open race, a little later
        await service.resources.engine.wake_race(race.id)
    return await _show(service, race)


async def _show(service: Service, race: Race) -> RaceView:
    """Until it is judged, the table is that of the entries as they stand."""
    if not race.standings:
        usage = await service.resources.store.ledger.totals(race.tasks)
        tasks = [await service.tasks.get(name) for name in race.tasks]
        race = race.but(
            standings=tuple(
                Standing.of(task, usage[task.id].cost_usd) for task in tasks if not task.deleted
            )
        )
    return RaceView(**dict(race))
