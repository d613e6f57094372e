"""Shows plans as clients see them, and waits until a plan has ended or needs a person."""

import asyncio
from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

from adapters.dependencies import HasConfig, HasStore
from adapters.store import unmetered_tasks
from adapters.store.store import Store
from domain.llm.usage import Usage
from domain.plans.plan import Plan, PlanState, PlanStep
from domain.receipts.receipt import Receipt
from domain.step_graph import StepState
from domain.task.model import Task
from domain.text import hide, redact
from domain.values import Value
from services.plans import get_plan
from services.principals import Principal
from services.waiting import Deadline

_SHORTEST_POLL_SECONDS = 0.1
_LONGEST_POLL_SECONDS = 1
_POLL_SECONDS_PER_STEP = 0.005


class _Needs(HasConfig, HasStore, Protocol): ...


class StepView(Value):
    """One step of a plan."""

    name: str
    prompt: str
    after: tuple[str, ...]
    agent: str
    checks: tuple[str, ...]
    task: str | None  # None until it starts
    state: StepState
    waiting_for: str | None
    doubts: tuple[str, ...]  # waiting for a person; for a completed step, the accepted ones
    sent_back: tuple[str, ...]  # each doubt or conflict that sent the work back to its agent
    error: str | None
    cost_usd: float | None = 0  # of its task. None: some call has no known price, or a login


class PlanView(Value):
    """A plan, with its steps and the receipt of its branch."""

    id: str
    title: str
    goal: str
    owner: str
    state: PlanState
    revision: int
    needs: list[str]  # what a person has to do
    repo: str
    base: str | None
    branch: str
    steps: list[StepView]
    planner_task: str | None
    task: str | None  # that checks and delivers the whole branch
    receipt: Receipt | None
    pr_url: str | None
    is_merging: bool
    merged_commit: str | None
    merge_error: str | None
    checks: tuple[str, ...] | None  # that the request gave
    budget_usd: float | None
    usage: Usage
    error: str | None
    created_at: datetime
    ended_at: datetime | None


async def wait_for_plan(
    store: Store, principal: Principal, name: str, closing: asyncio.Event, seconds: float
) -> Plan:
    """Returns a plan once it needs a person, or has ended and is not being merged.

    When the time is up, this returns the plan as it is.
    """
    deadline = Deadline(seconds, closing)
    while True:
        plan = await get_plan(store, principal, name)
        is_over = plan.has_ended and not _is_merging(await _result_of(store, plan))
        if is_over or plan.needs or deadline.has_passed:
            return plan
        await asyncio.sleep(_poll_interval(plan))


async def show_plans(resources: _Needs, plans: Sequence[Plan]) -> list[PlanView]:
    """Returns the views of several plans, with one query for the usage of them all."""
    store = resources.store
    usage = await store.ledger.totals_of_plans([plan.id for plan in plans])
    secrets = resources.config.secrets
    views = [_view(plan, await _result_of(store, plan), usage[plan.id], secrets) for plan in plans]
    views = [await _with_costs(store, await _with_holds(store, view)) for view in views]
    labels = [plan.label for plan in plans]
    unmetered = await store.database.read(
        lambda connection: unmetered_tasks.with_labels(connection, labels)
    )
    return [_with_unknown_costs(view, unmetered) for view in views]


def _poll_interval(plan: Plan) -> float:
    """Returns the pause between two reads. It is longer for a large plan, which reads slowly."""
    interval = max(_SHORTEST_POLL_SECONDS, len(plan.steps) * _POLL_SECONDS_PER_STEP)
    return min(interval, _LONGEST_POLL_SECONDS)


async def _with_costs(store: Store, view: PlanView) -> PlanView:
    """Returns the view with the cost of each step's task."""
    if not view.usage.calls:
        return view
    usage = await store.ledger.totals([step.task for step in view.steps if step.task])
    steps = [
        step.but(cost_usd=usage[step.task].cost_usd) if step.task else step for step in view.steps
    ]
    return view.but(steps=steps)


def _with_unknown_costs(view: PlanView, unmetered: Sequence[Task]) -> PlanView:
    """Returns the view with no cost for a step whose calls bypass the gateway, nor for its plan."""
    task_ids = {task.id for task in unmetered if task.spec.plan == view.id}
    if not task_ids:
        return view
    steps = [step.but(cost_usd=None) if step.task in task_ids else step for step in view.steps]
    return view.but(steps=steps, usage=view.usage.but(cost_usd=None))


async def _with_holds(store: Store, view: PlanView) -> PlanView:
    """Returns the view with what each step on hold is waiting for, such as a budget."""
    running = [step.task for step in view.steps if step.state == "running" and step.task]
    waiting = await store.tasks.waiting(running) if running else []
    holds = {task.id: task.hold.waiting_for for task in waiting if task.hold}
    steps = [
        step.but(waiting_for=holds[step.task]) if step.task in holds else step
        for step in view.steps
    ]
    return view.but(steps=steps)


async def _result_of(store: Store, plan: Plan) -> Task | None:
    """Returns the task that checks the branch, unless the steps have changed since it did."""
    task = await store.tasks.find(plan.result_task or "") if plan.is_checking else None
    return None if task is None or task.deleted else task


def _is_merging(result: Task | None) -> bool:
    entry = result.open_entry if result else None
    return bool(result and result.merging) or (entry is not None and not entry.needs_person)


def _view(plan: Plan, result: Task | None, usage: Usage, secrets: Sequence[str]) -> PlanView:
    held_entry = result.open_entry if result and not _is_merging(result) else None
    computed = {
        "goal": hide(plan.goal, secrets),
        "owner": plan.author.name,
        "checks": plan.request.checks and [hide(one, secrets) for one in plan.request.checks],
        "needs": plan.needs,
        "repo": redact(plan.request.repo or ""),
        "base": plan.base.branch if plan.base else plan.request.base,
        "steps": [_step_view(name, step, secrets) for name, step in plan.steps.items()],
        "task": result and result.id,
        "receipt": result and result.receipt,
        "pr_url": result.pull.url if result and result.pull else None,
        "is_merging": _is_merging(result),
        "merged_commit": result and result.merged_commit,
        "merge_error": held_entry.reason if held_entry else result and result.merge_error,
        "budget_usd": plan.request.budget_usd,
        "usage": usage,
        "error": plan.error and redact(hide(plan.error, secrets)),
    }
    return PlanView(**(dict(plan) | computed))


def _step_view(name: str, step: PlanStep, secrets: Sequence[str]) -> StepView:
    settings = step.settings
    computed = {
        "name": name,
        "prompt": hide(settings.prompt or "", secrets),
        "after": settings.depends_on,
        "agent": settings.agent,
        "checks": tuple(hide(check, secrets) for check in settings.checks or ()),
        "task": step.task_id,
    }
    return StepView(**(dict(step) | computed))
