"""The Race workflow.

A race's entries are tasks with workflows of their own. The store says how far the race has come.
"""

import asyncio
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ActivityError

from domain import workflow_types
from domain.workflow_types import RaceRef, RaceStatus
from workflows import policies


@workflow.defn(name=workflow_types.RACE_WORKFLOW)
class RaceWorkflow:
    """The workflow of one race, from its entries' start to its winner's delivery."""

    @workflow.init
    def __init__(self, race: RaceRef) -> None:
        self.race = race
        self.progress = RaceStatus()
        self.woken = False  # the race must be read from the store again

    @workflow.run
    async def run(self, race: RaceRef) -> RaceStatus:
        """Advances the race, one state at a time, until it has ended."""
        try:
            while self.woken or not self.progress.has_ended:
                self.woken = False
                options = policies.HEARTBEATING | {"summary": self.progress.state}
                self.progress = await workflow.execute_activity(
                    workflow_types.ADVANCE_RACE, race, result_type=RaceStatus, **options
                )
        except (asyncio.CancelledError, ActivityError):
            # Only Cancel in the Temporal UI makes the activity fail, and Cancel means `abort`.
            await self.abort()
            raise asyncio.CancelledError from None
        await workflow.wait_condition(workflow.all_handlers_finished)
        return self.progress

    @workflow.signal(name="abort", description="Aborts every entry.")
    async def abort(self, *_arguments: Any) -> None:
        await workflow.execute_local_activity(
            workflow_types.ABORT_RACE, self.race, **policies.STORE_ACCESS
        )

    @workflow.signal(name=workflow_types.WAKE_SIGNAL, description="Reread the race from the store.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.query(name="status")
    def status(self) -> RaceStatus:
        return self.progress
