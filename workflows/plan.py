"""The Plan workflow, which takes one goal from its planner to one checked branch.

The planner, each step and the final check are tasks with workflows of their own. Each wakes the
plan when it has news, and the store says how far the plan has come.
"""

import asyncio
import contextlib
from typing import Any

from temporalio import workflow

from domain import workflow_names
from domain.signals import is_applied, message_in
from domain.workflow_types import PlanRef, PlanStatus, PlanVerb
from workflows import policies


@workflow.defn(name=workflow_names.PLAN_WORKFLOW)
class PlanWorkflow:
    """The workflow of one plan. It waits for a person without a slot or a running activity."""

    @workflow.init
    def __init__(self, plan: PlanRef) -> None:
        self.plan = plan
        self.progress = PlanStatus()
        self.verbs: list[PlanVerb] = []  # signalled, but not yet applied
        self.under_way: dict[str, asyncio.Task[None]] = {}  # activities, by name
        self.woken = True  # the plan must be read from the store again

    @workflow.run
    async def run(self, plan: PlanRef) -> PlanStatus:
        """Advances the plan whenever a task has news or a signal arrives, until it is over."""
        try:
            while await self.wait_for_news():
                await self.advance()
                is_quiet = not (self.verbs or self.under_way)
                if is_quiet and workflow.info().is_continue_as_new_suggested():
                    workflow.continue_as_new(plan)
        except asyncio.CancelledError:  # Cancel in the Temporal UI means `abort`
            await self.obey(PlanVerb(plan_id=plan.plan_id, verb="abort"))
            raise
        return self.progress

    async def advance(self) -> None:
        """Applies the signalled verbs, moves the plan on, and starts the due activities."""
        self.woken = False
        while self.verbs:
            await self.obey(self.verbs.pop(0))
        self.progress = await workflow.execute_local_activity(
            workflow_names.ADVANCE_PLAN, self.plan, result_type=PlanStatus, **policies.STORE_ACCESS
        )
        workflow.set_current_details(self.progress.details)
        for name in self.progress.due:
            if name not in self.under_way:
                self.under_way[name] = asyncio.create_task(self.perform(name))

    async def perform(self, name: str) -> None:
        """Runs an activity beside the plan, so that a forge that is down holds up no step."""
        try:
            await workflow.execute_activity(name, self.plan, **policies.FORGE)
        finally:
            del self.under_way[name]
            self.woken = True

    async def wait_for_news(self) -> bool:
        """Waits for a signal or an activity's end. Returns False if the workflow should close."""
        timeout = None if self.under_way else self.progress.closes_in_seconds
        if timeout != 0:
            with contextlib.suppress(TimeoutError):
                await workflow.wait_condition(self.has_news, timeout=timeout)
        return self.has_news()

    def has_news(self) -> bool:
        """Tells whether the plan must be advanced again."""
        return self.woken or bool(self.verbs)

    async def obey(self, verb: PlanVerb) -> None:
        """Applies a verb to the plan in the store."""
        options = policies.STORE_ACCESS | {"summary": verb.verb}
        await workflow.execute_local_activity(workflow_names.STEER_PLAN, verb, **options)

    def take(self, verb: str, argument: Any = None, *_surplus: Any) -> None:
        """Queues a verb with its message, unless the store has applied that verb already."""
        if is_applied(argument):
            self.woken = True
        else:
            message = message_in(argument)
            self.verbs.append(PlanVerb(plan_id=self.plan.plan_id, verb=verb, message=message))

    @workflow.signal(name=workflow_names.WAKE_SIGNAL, description="Reread the plan from the store.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.signal(name="approve", description="Runs the proposed steps, or accepts doubts.")
    def approve(self, *arguments: Any) -> None:
        self.take("approve", *arguments)

    @workflow.signal(name="revise", description="Asks the planner for the change in the message.")
    def revise(self, *arguments: Any) -> None:
        self.take("revise", *arguments)

    @workflow.signal(name="abort", description="Ends every task of the plan.")
    def abort(self, *arguments: Any) -> None:
        self.take("abort", *arguments)

    @workflow.signal(name="retry", description="Runs the unfinished steps again.")
    def retry(self, *arguments: Any) -> None:
        self.take("retry", *arguments)

    @workflow.signal(name="merge", description="Queues the plan's branch for its base.")
    def merge(self, *arguments: Any) -> None:
        self.take("merge", *arguments)

    @workflow.query(name=workflow_names.STATUS_QUERY)
    def status(self) -> PlanStatus:
        return self.progress
