"""Creates, updates and deletes the engine's copies of the config's schedules."""

import contextlib
from collections.abc import Iterable
from datetime import timedelta

from temporalio.client import (
    Schedule,
    ScheduleActionStartWorkflow,
    ScheduleAlreadyRunningError,
    ScheduleCalendarSpec,
    ScheduleHandle,
    ScheduleOverlapPolicy,
    SchedulePolicy,
    ScheduleRange,
    ScheduleSpec,
    ScheduleState,
    ScheduleUpdate,
)

from adapters.engine.client import Engine
from adapters.engine.errors import as_unavailable, ignoring_not_found
from domain import workflow_ids, workflow_names
from domain.schedules.cron import Timing
from domain.workflow_types import ScheduleRef

_RPC_TIMEOUT = timedelta(seconds=5)
_NOTE_PREFIX = "From Shiftboss's config:"
# The store makes up a missed run, so the engine need not. A tick that waits for a worker holds
# back the later ones.
_POLICY = SchedulePolicy(overlap=ScheduleOverlapPolicy.SKIP, catchup_window=timedelta(seconds=10))


class EngineSchedules:
    """One store's Temporal schedules. Each one's note says what it was last built from."""

    def __init__(self, engine: Engine, store_id: str) -> None:
        self._engine = engine
        self._store_id = store_id

    async def pause_from_outside(self, name: str) -> bool | None:
        """Returns whether the schedule is paused, if a person has set that in Temporal itself.

        Pausing and unpausing there both replace the note.
        """
        state = await self._state(name)
        is_ours = state is None or (state.note or "").startswith(_NOTE_PREFIX)
        return None if state is None or is_ours else state.paused

    async def put(self, name: str, timing: Timing, paused: bool) -> None:
        """Creates the schedule, or updates it if it differs."""
        handle = self._handle(name)
        tick = ScheduleActionStartWorkflow(
            workflow_names.SCHEDULE_TICK_WORKFLOW,
            ScheduleRef(name=name),
            id=workflow_ids.schedule_tick_id(name, self._store_id),
            task_queue=self._engine.task_queue,
        )
        note = f"{_NOTE_PREFIX} {timing.cron} ({timing.timezone})"
        wanted = Schedule(tick, _spec(timing), _POLICY, ScheduleState(note, paused))
        state = await self._state(name)
        client = self._engine.client
        with as_unavailable(client), contextlib.suppress(ScheduleAlreadyRunningError):
            if state is None:
                await client.create_schedule(handle.id, wanted, rpc_timeout=_RPC_TIMEOUT)
            elif (state.note, state.paused) != (note, paused):
                await handle.update(lambda _: ScheduleUpdate(wanted), rpc_timeout=_RPC_TIMEOUT)

    async def delete(self, name: str) -> None:
        with as_unavailable(self._engine.client), ignoring_not_found():
            await self._handle(name).delete(rpc_timeout=_RPC_TIMEOUT)

    async def _state(self, name: str) -> ScheduleState | None:
        with as_unavailable(self._engine.client), ignoring_not_found():
            return (await self._handle(name).describe(rpc_timeout=_RPC_TIMEOUT)).schedule.state
        return None

    def _handle(self, name: str) -> ScheduleHandle:
        schedule_id = workflow_ids.schedule_workflow_id(name, self._store_id)
        return self._engine.client.get_schedule_handle(schedule_id)


def _spec(timing: Timing) -> ScheduleSpec:
    calendars = [
        ScheduleCalendarSpec(
            minute=_ranges(calendar.minutes),
            hour=_ranges(calendar.hours),
            day_of_month=_ranges(calendar.days),
            month=_ranges(calendar.months),
            day_of_week=_ranges(calendar.weekdays),
        )
        for calendar in timing.calendars()
    ]
    return ScheduleSpec(calendars=calendars, time_zone_name=timing.timezone)


def _ranges(values: Iterable[int]) -> list[ScheduleRange]:
    return [ScheduleRange(value) for value in values]
