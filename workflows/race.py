"""The Race workflow. Its entries are tasks with workflows of their own, and the store says how far it has come."""

import asyncio
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ActivityError

from domain import workflow_types
from domain.workflow_types import RaceRef, RaceStatus
from workflows import policies


@workflow.defn(name=workflow_types.RACE_WORKFLOW)
class RaceWorkflow:
    @workflow.init
    def __init__(self, race: RaceRef) -> None:
        self.race, self.standing, self.woken = race, RaceStatus(), False

    @workflow.run
    async def run(self, race: RaceRef) -> RaceStatus:
        try:
            while self.woken or not self.standing.has_ended:
                self.woken = False
                options = policies.HEARTBEATING | {"summary": self.standing.state}
                self.standing = await workflow.execute_activity(
                    workflow_types.ADVANCE_RACE, race, result_type=RaceStatus, **options
                )
        except (
            asyncio.CancelledError,
            ActivityError,
        ):  # only the UI's Cancel ends the activity, and it means `abort`
            await self.abort()
            raise asyncio.CancelledError from None
        await workflow.wait_condition(workflow.all_handlers_finished)
        return self.standing

    @workflow.signal(name="abort", description="Aborts every entry.")
    async def abort(self, *_arguments: Any) -> None:
        await workflow.execute_local_activity(
            workflow_types.ABORT_RACE, self.race, **policies.RECORD
        )

    @workflow.signal(name=workflow_types.WAKE_SIGNAL, description="Reread the race from the store.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.query(name="status")
    def status(self) -> RaceStatus:
        return self.standing
