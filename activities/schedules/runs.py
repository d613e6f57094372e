"""Records a schedule's ticks, and starts the task or the pipeline of each run that is due."""

import logging

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.outages import raise_if_own_outage
from activities.schedules.base_check import check_base
from activities.task.context import StageResources
from domain import workflow_names
from domain.errors import ShiftbossError, Unavailable
from domain.schedules.state import LastRun, PendingRun
from domain.text import hide, plain, redact, shorten
from domain.workflow_types import ScheduleRef, ScheduleTick
from services import schedules

log = logging.getLogger("shiftboss")

_MAX_TRIES = 8


class ScheduleActivities:
    """The activities of the ScheduleTick and Schedule workflows."""

    def __init__(self, resources: StageResources) -> None:
        self._resources = resources

    @activity.defn(name=workflow_names.TAKE_TICK)
    async def take_tick(self, tick: ScheduleTick) -> None:
        """Stores that a run is due, or that it is skipped."""
        async with heartbeating():
            await schedules.take_tick(self._resources.store, tick.name, tick.at)

    @activity.defn(name=workflow_names.RUN_SCHEDULE)
    async def run(self, ref: ScheduleRef) -> None:
        """Makes the schedule's pending run, if it has one, and stores how that went."""
        stored = self._resources.store.schedules
        async with heartbeating():
            if pending := (await stored.get(ref.name)).pending:
                result = await self._run_or_fail(ref.name, pending)
                await stored.change(ref.name, lambda _, state: state.finished(pending, result))

    async def _run_or_fail(self, name: str, pending: PendingRun) -> LastRun:
        """Returns how the run went. An error that lasts fails this run, and no later one."""
        try:
            return await self._run(name, pending)
        except Exception as error:
            raise_if_own_outage(error)
            is_final = isinstance(error, ShiftbossError) and not isinstance(error, Unavailable)
            if not is_final and activity.info().attempt < _MAX_TRIES:
                raise
            reason = hide(redact(str(error) or repr(error)), self._resources.config.secrets)
            reason = shorten(plain(reason), 2000)
            log.warning("The schedule `%s` could not run: %s", name, reason)
            return LastRun(at=pending.at, outcome="failed", reason=reason)

    async def _run(self, name: str, pending: PendingRun) -> LastRun:
        resources = self._resources
        if schedules.settings_of(resources.config, name).only_if:
            commit, results = await check_base(resources, name)
            if results.passed:
                reason = f"The base is green: its checks pass on {commit[:12]}."
                return LastRun(at=pending.at, outcome="skipped", reason=reason)
        return await schedules.start_work(resources, name, pending)
