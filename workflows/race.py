"""The Race workflow.

A race's entries are tasks with workflows of their own. Each wakes the race when it settles, and the
store says how far the race has come.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue
from temporalio.exceptions import ActivityError

from domain import workflow_names
from domain.signals import is_applied
from domain.workflow_types import RaceRef, RaceReport, RaceStatus, narrowed
from workflows import policies
from workflows.applied_verbs import was_applied


@workflow.defn(name=workflow_names.RACE_WORKFLOW)
class RaceWorkflow:
    """The workflow of one race, from its entries' start to its winner's delivery."""

    @workflow.init
    def __init__(self, race: RaceRef) -> None:
        self.race = race
        self.progress = RaceReport()
        self.woken = False  # the race must be read from the store again
        self.was_aborted = False  # by a signal, since the last wait

    @workflow.run
    async def run(self, race: RaceRef) -> RaceStatus:
        """Advances the race, one state at a time, until it has ended."""
        try:
            while self.woken or not self.progress.has_ended:
                self.woken = False
                options = policies.HEARTBEATING | {"summary": self.progress.state}
                self.progress = await workflow.execute_activity(
                    workflow_names.ADVANCE_RACE, race, result_type=RaceReport, **options
                )
                workflow.set_current_details(f"**{self.progress.state}**")
                if self.progress.is_idle:
                    await self.wait_for_news()
                if self.progress.workers_are_current and not self.progress.has_ended:
                    await self.continue_if_long()
        except (asyncio.CancelledError, ActivityError):
            # The activity retries for ever, so this is Cancel in the Temporal UI. It means `abort`.
            await self.abort()
            raise asyncio.CancelledError from None
        await workflow.wait_condition(workflow.all_handlers_finished)
        return self.status()

    async def wait_for_news(self) -> None:
        """Waits until a signal has come, or has aborted the race."""
        await workflow.wait_condition(lambda: self.woken or self.was_aborted)
        self.was_aborted = False

    async def continue_if_long(self) -> None:
        """Continues as new if the history has grown long."""
        if workflow.info().is_continue_as_new_suggested():
            await workflow.wait_condition(workflow.all_handlers_finished)
            workflow.continue_as_new(self.race)

    @workflow.signal(name="abort", description="Aborts every entry.")
    async def abort(self, *arguments: Any) -> None:
        if is_applied(*arguments):
            self.woken = True
            return
        await workflow.execute_local_activity(
            workflow_names.ABORT_RACE, self.race, **policies.STORE_ACCESS
        )
        self.was_aborted = True

    @workflow.signal(dynamic=True, description="A verb that only Shiftboss itself can send.")
    def other_verb(self, name: str, arguments: Sequence[RawValue]) -> None:
        self.woken |= was_applied(arguments)

    @workflow.signal(name=workflow_names.WAKE_SIGNAL, description="Reread the race from the store.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.query(name=workflow_names.STATUS_QUERY)
    def status(self) -> RaceStatus:
        return narrowed(self.progress, RaceStatus)
