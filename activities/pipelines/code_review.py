"""The activities that come before and after the steps of the built-in `code-review` pipeline.

`review_material` fetches the change, `review_steps` says what the reviewers are asked and checks
their answers, and `review_posting` posts the review.
"""

from collections.abc import Awaitable, Callable
from typing import Protocol

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.outages import retry_if_temporary
from activities.pipelines.review_material import MaterialNeeds, gather_material
from activities.pipelines.review_posting import PostingNeeds, post_review
from adapters.git.runner import GitError
from domain import workflow_names
from domain.code_review.findings import Subject
from domain.errors import ShiftbossError
from domain.pipelines.run import Run
from domain.workflow_types import RunRef

_MAX_TRIES = 8


class _Needs(MaterialNeeds, PostingNeeds, Protocol):
    pass


class CodeReviewActivities:
    """The activities that open a code review and post its result."""

    def __init__(self, resources: _Needs) -> None:
        self._resources = resources

    @activity.defn(name=workflow_names.OPEN_REVIEW)
    async def open(self, ref: RunRef) -> None:
        """Fetches the change, and stores what the reviewers will read."""
        await self._perform(ref, gather_material)

    @activity.defn(name=workflow_names.POST_REVIEW)
    async def post(self, ref: RunRef) -> None:
        """Posts the finished review on its pull request."""
        await self._perform(ref, post_review)

    async def _perform(
        self, ref: RunRef, work: Callable[[_Needs, Run, Subject], Awaitable[None]]
    ) -> None:
        """Does the work if the run is still going. An error that lasts fails the run."""
        runs = self._resources.store.runs
        run = await runs.get(ref.run_id)
        try:
            async with heartbeating():
                if run.state == "running" and run.review:
                    await work(self._resources, run, run.review)
        except (ShiftbossError, GitError) as error:
            reason = str(error)
            retry_if_temporary(error, _MAX_TRIES)

            def fail(_: object, latest: Run) -> Run:
                return latest.ended(reason) if latest.state == "running" else latest

            await runs.change(run.id, fail)
