"""The two workflows of a schedule.

The engine starts a ScheduleTick at each of the cron line's times, and the store decides whether
that makes a run. The Schedule workflow then makes the run, as it does one that a person asked for.
"""

from typing import Any

from temporalio import workflow
from temporalio.common import SearchAttributeKey

from domain import workflow_names
from domain.workflow_types import ScheduleRef, ScheduleTick
from workflows import policies

_SCHEDULED_FOR = SearchAttributeKey.for_datetime("TemporalScheduledStartTime")


@workflow.defn(name=workflow_names.SCHEDULE_TICK_WORKFLOW)
class ScheduleTickWorkflow:
    """The workflow that tells the store that one of a schedule's times has come."""

    @workflow.run
    async def run(self, schedule: ScheduleRef) -> None:
        at = workflow.info().typed_search_attributes.get(_SCHEDULED_FOR) or workflow.now()
        tick = ScheduleTick(name=schedule.name, at=at)
        await workflow.execute_activity(workflow_names.TAKE_TICK, tick, **policies.HEARTBEATING)


@workflow.defn(name=workflow_names.SCHEDULE_WORKFLOW)
class ScheduleWorkflow:
    """The workflow that checks a schedule's base, and starts its task or pipeline."""

    def __init__(self) -> None:
        self.woken = True

    @workflow.run
    async def run(self, schedule: ScheduleRef) -> None:
        """Makes the pending run, and looks again for as long as a signal arrived meanwhile."""
        while self.woken:
            if workflow.info().is_continue_as_new_suggested():
                workflow.continue_as_new(schedule)
            self.woken = False
            await workflow.execute_activity(
                workflow_names.RUN_SCHEDULE, schedule, **policies.HEARTBEATING
            )

    @workflow.signal(name=workflow_names.WAKE_SIGNAL, description="Reread the schedule's row.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True
