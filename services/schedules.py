"""Runs, pauses and resumes schedules, and starts the work of a run that is due."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Literal, Protocol

from sqlalchemy import Connection

from adapters.dependencies import HasConfig, HasDataFolder, HasStore
from adapters.store import audit, run_rows, task_rows
from adapters.store.store import Store
from domain.access.names import TEMPORAL
from domain.config import Config, Schedule
from domain.errors import NotFound
from domain.parsing import suggest
from domain.schedules.requests import label_for, repos_of, task_request
from domain.schedules.state import LastRun, PendingRun, ScheduleState
from domain.task.states import State
from domain.text import plain, shorten
from domain.workflow_types import ScheduleRef
from services import runs, task_creation
from services.principals import Principal, Scheduled, name_of
from services.rights import (
    can_see,
    refusals_audited,
    require_operator,
    require_person,
    require_visible,
)


class _Needs(HasStore, HasConfig, HasDataFolder, Protocol):
    """What steering a schedule, or starting its work, needs."""


def settings_of(config: Config, name: str) -> Schedule:
    """Returns the named schedule's settings, or raises `NotFound` with the nearest name."""
    if name not in config.schedules:
        raise _no_such_schedule(name, config.schedules)
    return config.schedules[name]


def _no_such_schedule(name: str, known: Iterable[str]) -> NotFound:
    return NotFound(f"There is no schedule `{shorten(plain(name), 200)}`. {suggest(name, known)}")


def _visible_names(config: Config, principal: Principal) -> list[str]:
    return [name for name in config.schedules if can_see(principal, *repos_of(config, name))]


async def list_schedules(resources: _Needs, principal: Principal) -> list[ScheduleState]:
    """Returns the state of each schedule that the principal sees."""
    require_person(principal)
    stored = {state.name: state for state in await resources.store.schedules.all()}
    names = _visible_names(resources.config, principal)
    return [stored.get(name, ScheduleState(name=name)) for name in names]


async def steer_schedule(
    resources: _Needs, principal: Principal, name: str, verb: Literal["run", "pause", "resume"]
) -> ScheduleState:
    """Pauses or resumes a schedule, or asks for a run now, which even a paused schedule makes."""
    store = resources.store
    names = _visible_names(resources.config, principal)
    async with refusals_audited(store, principal, verb, f"schedule/{name}"):
        require_visible(name in names, _no_such_schedule(name, names))
        require_operator(principal)
    if verb != "run":
        return await set_pause(store, name, verb == "pause", name_of(principal))

    def run_now(connection: Connection, state: ScheduleState) -> ScheduleState:
        audit.add(connection, name_of(principal), verb, f"schedule/{name}")
        return _ask_for_run(connection, state)

    return await store.schedules.change(name, run_now)


async def set_pause(store: Store, name: str, paused: bool, by: str = TEMPORAL) -> ScheduleState:
    """Stores that a schedule is paused, or is not. The engine's copy follows."""

    def work(connection: Connection, state: ScheduleState) -> ScheduleState:
        audit.add(connection, by, "pause" if paused else "resume", f"schedule/{name}")
        return state.with_pause(paused, datetime.now(UTC))

    return await store.schedules.change(name, work)


async def take_tick(store: Store, name: str, at: datetime) -> None:
    """Handles a tick of the engine's schedule, and asks for a run if one is due.

    A repeat changes nothing. A tick at a time that the cron line does not have comes from a person
    who triggered the schedule in Temporal.
    """
    timing = (await store.schedules.get(name)).timing
    if timing and timing.matches(at):
        await run_if_due(store, name, at)
    elif timing:

        def trigger(connection: Connection, state: ScheduleState) -> ScheduleState:
            if state.triggered_at == at:
                return state
            audit.add(connection, TEMPORAL, "run", f"schedule/{name}")
            return _ask_for_run(connection, state.but(triggered_at=at))

        await store.schedules.change(name, trigger)


async def run_if_due(store: Store, name: str, at: datetime) -> None:
    """Asks for a run if one was due by that time. Several missed runs make only one."""

    def work(connection: Connection, state: ScheduleState) -> ScheduleState:
        if not state.is_due(at):
            return state
        return _ask_for_run(connection, state.due_after(max(at, datetime.now(UTC))))

    await store.schedules.change(name, work)


async def start_work(resources: _Needs, name: str, pending: PendingRun) -> LastRun:
    """Starts the schedule's task or pipeline. A repeat for the same run starts no other."""
    schedule = settings_of(resources.config, name)
    principal = Scheduled(name)
    key = f"schedule:{pending.key}"
    started = LastRun(at=pending.at, outcome="started")
    if schedule.pipeline:
        run = await runs.launch(
            resources,
            schedule.pipeline,
            schedule.trigger,
            key,
            principal=principal,
            labels=(label_for(name),),
        )
        return started.but(run=run.id)
    request = task_request(resources.config, name)
    # The config can change between a crash and the repeat, so the request cannot identify it.
    as_sent = ScheduleRef(name=name)
    task = await task_creation.submit_task(resources, principal, request, key, as_sent)
    return started.but(task=task.id)


def _ask_for_run(connection: Connection, state: ScheduleState) -> ScheduleState:
    """Returns the state with a pending run, or with a skipped one if the last is still open."""
    now = datetime.now(UTC)
    last = state.last_started
    if last and not state.pending and (reason := _why_open(connection, last)):
        return state.but(last=last.but(at=now, outcome="skipped", reason=reason))
    return state.asked(now)


def _why_open(connection: Connection, last: LastRun) -> str | None:
    """Says what a run's task or pipeline is still doing, or returns None if it is over."""
    if last.run:
        run = run_rows.find(connection, last.run)
        return f"Run {run.id} is still running." if run and run.state == "running" else None
    task = task_rows.find(connection, last.task or "")
    if not task or task.deleted:
        return None
    if task.state is State.IN_REVIEW:
        return f"Task {task.alias} is still in review."
    if not task.settled:
        return f"Task {task.alias} is still open."
    if task.merging or task.open_entry:
        return f"Task {task.alias} is still waiting to land."
    return None
