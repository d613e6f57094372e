"""The activities of the Plan workflow: advancing a plan, steering it, its branch and its issue."""

import logging
from datetime import UTC, datetime
from typing import Protocol

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.outages import retry_if_temporary
from activities.plans import issue_comment, progress
from activities.plans.branch import BranchNeeds, open_branch
from adapters.dependencies import HasWorker
from adapters.git.runner import GitError
from adapters.store.transaction import Transaction
from domain import workflow_names
from domain.errors import BadInput, NotFound, Refusal, ShiftbossError
from domain.plans.plan import Plan
from domain.workflow_types import PlanRef, PlanStatus, PlanVerb
from services.plan_tasks import PlanTasks
from services.plan_verbs import steer_plan, verb_named
from services.principals import FROM_TEMPORAL

_MOST_TRIES_AT_ORIGIN = 35  # about half an hour, as for a task


class _Needs(BranchNeeds, issue_comment.CommentNeeds, HasWorker, Protocol):
    pass


class PlanActivities:
    """The activities of the Plan workflow."""

    def __init__(self, resources: _Needs) -> None:
        self._resources = resources

    @activity.defn(name=workflow_names.ADVANCE_PLAN)
    async def advance(self, ref: PlanRef) -> PlanStatus:
        """Moves the plan on as far as its tasks allow, and returns what else is due."""
        resources = self._resources

        def work(transaction: Transaction, plan: Plan) -> Plan:
            return progress.advance(plan, PlanTasks(resources, transaction))

        try:
            plan = await resources.store.plans.change(ref.plan_id, work)
        except NotFound:
            return PlanStatus(state="failed", closes_in_seconds=0)
        return PlanStatus(
            state=plan.state,
            due=_due_activities(plan),
            closes_in_seconds=await self._seconds_until_closing(plan),
            details=resources.describer.plan_details(plan),
        )

    @activity.defn(name=workflow_names.STEER_PLAN)
    async def steer(self, signal: PlanVerb) -> str:
        """Applies a verb that came as a signal, and returns a sentence for the history."""
        try:
            verb = verb_named(signal.verb, signal.message)
            assert verb is not None
            plan = await steer_plan(
                self._resources, FROM_TEMPORAL, signal.plan_id, verb, signal=False
            )
        except (BadInput, NotFound, Refusal) as refusal:
            return f"Refused. {refusal}"
        return f"Done. The plan is {plan.state}."

    @activity.defn(name=workflow_names.OPEN_PLAN_BRANCH)
    async def open_branch(self, ref: PlanRef) -> None:
        """Creates the plan's branch. An error that lasts fails the plan."""
        plans = self._resources.store.plans
        try:
            async with heartbeating():
                plan = await plans.get(ref.plan_id)
                if workflow_names.OPEN_PLAN_BRANCH in _due_activities(plan):
                    await open_branch(self._resources, plan)
        except (ShiftbossError, GitError) as error:
            retry_if_temporary(error, _MOST_TRIES_AT_ORIGIN)
            reason = f"The plan's branch could not be created. {error}"
            await plans.change(
                ref.plan_id, lambda _, plan: plan.ended(reason) if plan.state == "running" else plan
            )

    @activity.defn(name=workflow_names.COMMENT_ON_PLAN)
    async def comment(self, ref: PlanRef) -> None:
        """Tells the plan's issue what the plan needs."""
        try:
            async with heartbeating():
                plan = await self._resources.store.plans.get(ref.plan_id)
                if plan.owes_comment:
                    await issue_comment.comment(self._resources, plan)
        except ShiftbossError as error:
            retry_if_temporary(error)
            logging.getLogger("shiftboss").warning("Plan %s: %s", ref.plan_id, error)

    async def _seconds_until_closing(self, plan: Plan) -> float | None:
        """Returns how long an ended plan's workflow still waits for a verb, such as `retry`."""
        if not plan.ended_at:
            return None
        if plan.state == "completed":
            result = await self._resources.store.tasks.get(plan.result_task or "")
            if result.merged_commit or not (result.receipt and result.receipt.deliverable):
                return 0
        window = self._resources.config.orchestrator.retry_window_hours * 3600
        return max(0, window - (datetime.now(UTC) - plan.ended_at).total_seconds())


def _due_activities(plan: Plan) -> tuple[str, ...]:
    is_due = {
        workflow_names.OPEN_PLAN_BRANCH: plan.state == "running" and not plan.has_branch,
        workflow_names.COMMENT_ON_PLAN: plan.owes_comment,
    }
    return tuple(name for name in is_due if is_due[name])
