"""Steers a plan: approve, revise, abort, retry or merge. Each verb is done once it is stored."""

import contextlib
from dataclasses import dataclass
from typing import ClassVar, Protocol

from adapters.dependencies import HasStore
from adapters.store import audit
from adapters.store.transaction import Transaction
from domain.errors import BadInput, Refusal
from domain.parsing import parse, suggest
from domain.plans import prompts
from domain.plans.plan import Plan
from domain.plans.request import Approval, PlanRetry, Revision
from domain.task.commands import Halt
from domain.text import storable
from domain.workflow_ids import plan_workflow_id
from services.developer_requests import require_no_higher
from services.plan_tasks import PlanNeeds, PlanTasks
from services.plans import get_plan
from services.principals import Principal, Teammate, name_of
from services.rights import refusals_audited, require_may_merge, require_owner


class SteeringNeeds(PlanNeeds, HasStore, Protocol):
    """What steering a plan needs."""


class Verb(Protocol):
    """Something that a person asks of a plan."""

    name: ClassVar[str]

    def apply(self, plan: Plan, tasks: PlanTasks, by: Principal) -> Plan:
        """Returns the plan as it is afterwards. Raises `Refusal` if its state rules that out."""


async def steer_plan(
    resources: SteeringNeeds, principal: Principal, plan_id: str, verb: Verb, signal: bool = True
) -> Plan:
    """Applies a verb. Turn `signal` off if the plan's own workflow is the caller."""
    store = resources.store

    def work(transaction: Transaction, plan: Plan) -> Plan:
        after = apply_verb(resources, transaction, plan, verb, principal)
        if signal:
            transaction.signal(plan_workflow_id(plan.id), verb.name, name_of(principal))
        return after

    plan = await get_plan(store, principal, plan_id)
    async with refusals_audited(store, principal, verb.name, plan_id):
        require_owner(principal, plan.author.name, f"Plan {plan_id}")
        return await store.plans.change(plan_id, work)


def apply_verb(
    resources: PlanNeeds, transaction: Transaction, plan: Plan, verb: Verb, by: Principal
) -> Plan:
    """Applies a verb inside a transaction, and adds it to the audit trail."""
    after = verb.apply(plan, PlanTasks(resources, transaction), by)
    audit.add(transaction.connection, name_of(by), verb.name, plan.id)
    return after


def verb_named(name: str, message: str | None) -> Verb | None:
    """Returns the verb for a signal or a comment, or None if there is no verb of that name."""
    message = message if message and message.strip() else None
    match name:
        case "approve":
            return Approve(Approval())
        case "revise":
            return Revise(parse(Revision, {"message": message or ""}, "The revision"))
        case "retry":
            return RetryPlan(parse(PlanRetry, {"message": message}, "The retry"))
        case "abort":
            return Abort()
        case "merge":
            return MergePlan(message and storable(message))
    return None


@dataclass(frozen=True)
class Approve:
    """Lets a proposed plan run, or accepts the doubts about the steps that wait for a person."""

    name: ClassVar[str] = "approve"
    request: Approval

    def apply(self, plan: Plan, tasks: PlanTasks, by: Principal) -> Plan:
        step, revision = self.request.step, self.request.revision
        if step and step not in plan.steps:
            raise BadInput(f"The plan has no step `{step}`. {suggest(step, plan.steps)}")
        if not step and (plan.state == "proposed" or revision is not None):
            return plan.approved(revision)

        names = [name for name in plan.steps_in_doubt if step in (None, name)]
        plan.require(plan.state == "running" and bool(names), "nothing waits for approval")
        for name in names:
            waiting = plan.steps[name]
            task = tasks.load(waiting.task_id)
            if not (task and task.receipt and task.receipt.doubts == waiting.doubts):
                raise Refusal(f"The step `{name}` has changed since it was doubted. Read it again.")
            tasks.enqueue(task, name_of(by))
            plan = plan.with_step(name, waiting.waiting(None).but(doubts=()))
        return plan


@dataclass(frozen=True)
class Revise:
    """Changes the steps that have not landed. The new ones then wait for approval."""

    name: ClassVar[str] = "revise"
    request: Revision

    def apply(self, plan: Plan, tasks: PlanTasks, by: Principal) -> Plan:
        if plan.state == "completed":
            result = tasks.load(plan.result_task)
            cannot_land = bool(result and result.merge_error and result.is_idle)
            plan.require(cannot_land, "merge it, or start a new plan from its branch")
        plan.require(plan.state != "drafting", "wait for its planner, or abort it")
        if plan.state == "running":
            running = [name for name, _ in plan.steps_in("running")]
            is_paused = bool(running) and running == plan.steps_in_doubt and not plan.ready
            plan.require(is_paused, "wait until no step is at work, or abort it")
        plan = plan.but(is_approved=False, planner_feedback=None)
        if self.request.steps is not None:
            return tasks.propose(plan, self.request.steps)
        message = prompts.for_revision(plan, self.request.message or "")
        return tasks.ask_planner(plan.with_running_aborted(), message)


@dataclass(frozen=True)
class Abort:
    """Ends the plan and all its tasks. What has landed stays on its branch."""

    name: ClassVar[str] = "abort"

    def apply(self, plan: Plan, tasks: PlanTasks, by: Principal) -> Plan:
        aborted = plan.aborted()
        step_tasks = [step.task_id for _, step in plan.steps_in("running")]
        for task_id in (plan.planner_task, plan.result_task, *step_tasks):
            if (task := tasks.load(task_id)) and not task.is_idle:
                with contextlib.suppress(Refusal):  # it is landing, or has ended already
                    tasks.apply(task, Halt(verb="abort", reason="Its plan was aborted."))
        return aborted


@dataclass(frozen=True)
class RetryPlan:
    """Tries again whatever has failed, was aborted or is in doubt."""

    name: ClassVar[str] = "retry"
    request: PlanRetry

    def apply(self, plan: Plan, tasks: PlanTasks, by: Principal) -> Plan:
        has_trouble = plan.state == "running" and bool(plan.steps_in_doubt or plan.first_failure)
        plan.require(plan.state in ("failed", "aborted") or has_trouble, "nothing has failed")
        usd, tokens = tasks.budgets_of(plan)
        require_no_higher(by, self.request.budget_usd, usd, "budget_usd")
        require_no_higher(by, self.request.budget_tokens, tokens, "budget_tokens")
        budgets = self.request.model_dump(exclude={"message"}, exclude_none=True)
        plan = plan.but(request=plan.request.but(**budgets))
        if plan.is_planning:
            message = self.request.message or plan.planner_feedback
            return tasks.ask_planner(plan.but(planner_feedback=None), message)
        return plan.retried(self.request.message)


@dataclass(frozen=True)
class MergePlan:
    """Puts the plan's branch in the merge queue of its base."""

    name: ClassVar[str] = "merge"
    message: str | None = None

    def apply(self, plan: Plan, tasks: PlanTasks, by: Principal) -> Plan:
        plan.require(plan.state == "completed", "only a completed plan can be merged")
        task = tasks.load(plan.result_task)
        if task is None:
            raise Refusal(f"The task that checked plan {plan.id} has been deleted.")
        plan.require(not task.merged_commit, "it is merged already")
        if isinstance(by, Teammate):
            require_may_merge(by, self.message, task)
        tasks.enqueue(task, name_of(by), self.message)
        return plan
