"""The MergeQueue workflow, of which each repo and base has one while it has open entries.

Each pass works out what to do from the store's rows and the origin. So a crash, a new entry and a
moved base are all the same case.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue

from domain import workflow_names
from domain.workflow_types import QueueRef, QueueStatus
from workflows import policies
from workflows.applied_verbs import was_applied


@workflow.defn(name=workflow_names.MERGE_QUEUE_WORKFLOW)
class MergeQueueWorkflow:
    """The workflow that tests and lands the accepted tasks of one branch."""

    def __init__(self) -> None:
        self.progress = QueueStatus()
        self.woken = True

    @workflow.run
    async def run(self, queue: QueueRef) -> QueueStatus:
        """Makes one pass after another, until no entry is open."""
        while self.woken or self.progress.open_entries:
            if workflow.info().is_continue_as_new_suggested():
                workflow.continue_as_new(queue)
            self.woken = False
            self.progress = await workflow.execute_activity(
                workflow_names.ADVANCE_QUEUE,
                queue,
                result_type=QueueStatus,
                **policies.HEARTBEATING,
            )
            workflow.set_current_details(self.progress.details)
            if self.progress.open_entries and not self.progress.has_more:
                await self.wait_for_news()
        return self.progress

    async def wait_for_news(self) -> None:
        """Waits for a change to an entry, or until it is time to look at the origin again."""
        with contextlib.suppress(TimeoutError):
            await workflow.wait_condition(
                lambda: self.woken, timeout=self.progress.wait_seconds, timeout_summary="the origin"
            )

    @workflow.signal(name=workflow_names.WAKE_SIGNAL, description="Reread the queue's entries.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.signal(dynamic=True, description="A verb that only Shiftboss itself can send.")
    def verb(self, name: str, arguments: Sequence[RawValue]) -> None:
        self.woken |= was_applied(arguments)

    @workflow.query(name=workflow_names.STATUS_QUERY)
    def status(self) -> QueueStatus:
        return self.progress
