"""Creates and steers a plan's tasks, inside the transaction that changes the plan."""

import contextlib
import sys
from typing import Protocol

from adapters.dependencies import HasConfig, HasDataFolder
from adapters.store import task_rows
from adapters.store.task_creation import add_task
from adapters.store.transaction import Transaction
from domain.config import LOGIN_PROGRAMS
from domain.errors import BadInput, Forbidden, Refusal
from domain.merging.commands import CheckBranch, Enqueue
from domain.plans import prompts
from domain.plans.plan import Plan, PlanStep
from domain.plans.proposal import steps_for
from domain.plans.request import NewStep
from domain.task.commands import Command, Dismiss, Reply, Retry
from domain.task.model import Task
from domain.task.spec import PlanRole
from domain.text import clip
from domain.workflow_ids import plan_workflow_id
from services.task_drafts import draft_task

_LONGEST_SUMMARY = 8000
# `limits.open_tasks` holds back a plan's steps, but not its planner or its final check.
_NO_LIMIT = sys.maxsize


class PlanNeeds(HasConfig, HasDataFolder, Protocol):
    """What it takes to draft a plan's tasks."""


def draft_for(
    resources: PlanNeeds, plan: Plan, role: PlanRole, alias: str = "0" * 8, **fields: object
) -> Task:
    """Returns a task with the plan's settings and these `fields` of a request. It is not stored."""
    config = resources.config
    request = plan.request.but(labels=(*(plan.request.labels or ()), plan.label), **fields)
    if config.agent(request.agent or "").harness not in LOGIN_PROGRAMS:
        request = request.but(auth=None)
    # The result task's agent runs only for a repair, so it is not refused for its model or login.
    is_result = role == "result"
    if is_result and plan.author.is_developer:
        request = request.but(auth="gateway")
    task = draft_task(
        request, config, resources.data, alias, check_model=not is_result, author=plan.author
    )
    spec = task.spec.but(plan=plan.id, plan_role=role, attachments=plan.attachments)
    if not is_result:
        # A commit gets its sign-off only as it is delivered.
        must_deliver = role == "step" and config.repo_of(spec).sign_off
        spec = spec.but(deliver=must_deliver, pull_request=False, auto_merge=False)
    return task.but(spec=spec)


class PlanTasks:
    """The tasks of one plan: its planner, a task for each step, and the task for its result."""

    def __init__(self, resources: PlanNeeds, transaction: Transaction) -> None:
        self._resources = resources
        self._config = resources.config
        self._transaction = transaction

    def load(self, task_id: str | None) -> Task | None:
        """Returns a task, unless there is none yet or it has been deleted."""
        task = task_rows.find(self._transaction.connection, task_id) if task_id else None
        return None if task is None or task.deleted else task

    def not_at_work(self, task_ids: list[str]) -> dict[str, Task]:
        """Returns those of these tasks that are at rest or need a person."""
        return task_rows.not_at_work(self._transaction.connection, task_ids)

    def apply(self, task: Task, command: Command, by: str | None = None) -> Task:
        """Applies a command, in the name of the task's plan unless `by` is given."""
        sender = by or plan_workflow_id(task.spec.plan or "")
        return self._transaction.apply_and_signal(task, command, sender)

    def enqueue(self, task: Task, by: str | None = None, reason: str | None = None) -> Task:
        """Puts a task in the merge queue of its base."""
        return self.apply(task, Enqueue(most_rounds=task.spec.repair_rounds, reason=reason), by)

    def budgets_of(self, plan: Plan) -> tuple[float | None, int | None]:
        """Returns the dollars and the tokens that the plan may spend."""
        request, usual = plan.request, self._config.budget
        usd = usual.task_usd if request.budget_usd is None else request.budget_usd
        return usd, request.budget_tokens or usual.task_tokens

    def send_back(self, plan: Plan, task: Task, message: str | None) -> Task:
        """Retries a task with the plan's budget, on the plan's branch as that is now."""
        retry = Retry(
            message=message,
            base=plan.branch if plan.has_branch else None,
            budget_usd=plan.request.budget_usd,
            budget_tokens=plan.request.budget_tokens,
        )
        return self.apply(task, retry)

    def ask_planner(self, plan: Plan, message: str | None = None) -> Plan:
        """Starts the planner, or sends it back to work, and returns the plan as drafting."""
        planner = self.load(plan.planner_task)
        # A planner from before the plan had a branch is not reused. It has no `plan_base`, so it
        # would trust whatever the steps have put on that branch.
        if planner and (planner.spec.plan_base or not plan.has_branch):
            self.send_back(plan, planner, message)
        else:
            agent = plan.request.planner or ""
            prompt = plan.goal if self._runs_scripts(agent) else self._planner_prompt(plan)
            draft = self._draft(plan, "planner", agent=agent, title=f"Plan: {plan.title}")
            planner = add_task(self._transaction, draft, prompt, _NO_LIMIT)
            if message:
                self._transaction.apply(planner, Reply(message=message))
        return plan.reopened("drafting").but(planner_task=planner.id, is_planning=True)

    def propose(self, plan: Plan, written: tuple[NewStep, ...]) -> Plan:
        """Returns the plan with these steps. Raises `BadInput` if one of them could not run."""
        steps = steps_for(plan, written, self._config)
        for agent in {step.settings.agent for step in steps.values() if step.state == "pending"}:
            draft_for(self._resources, plan, "step", agent=agent)  # raises if the agent cannot run
        kept = {step.task_id for step in steps.values()}
        for step in plan.steps.values():
            if step.task_id not in kept and (dropped := self.load(step.task_id)):
                with contextlib.suppress(Refusal):
                    self.apply(dropped, Dismiss())
        return plan.with_proposal(steps)

    def start_step(self, plan: Plan, name: str) -> Task:
        """Creates a step's task. Raises `Overloaded` if `limits.open_tasks` leaves no room."""
        settings = plan.steps[name].settings
        draft = self._draft(plan, "step", agent=settings.agent, title=name)
        checks = (*draft.spec.added_checks, *(settings.checks or ()))
        draft = draft.but(spec=draft.spec.but(added_checks=checks))
        prompt = settings.prompt or ""
        if not self._runs_scripts(settings.agent):
            receipts = {
                earlier: task.receipt.but(summary=task.summary_of_work)
                for earlier in prompts.earlier_steps(plan, name)
                if (task := self.load(plan.steps[earlier].task_id)) and task.receipt
            }
            prompt = prompts.for_step(plan, name, receipts)
        return add_task(self._transaction, draft, prompt, self._config.limits.open_tasks)

    def check_result(self, plan: Plan) -> Task:
        """Has the whole branch checked, with every step's checks, and then delivered."""
        task = self.load(plan.result_task) or self._add_result_task(plan)
        steps = plan.steps.values()
        checks = [*draft_for(self._resources, plan, "result").spec.added_checks]
        checks += [check for step in steps for check in step.settings.checks or ()]
        assert plan.base is not None
        command = CheckBranch(
            base=plan.base,
            summary=self._summary(plan.steps),
            checks=tuple(dict.fromkeys(checks)),
            doubts=tuple(dict.fromkeys(doubt for step in steps for doubt in step.doubts)),
        )
        return self.apply(task, command)

    def _add_result_task(self, plan: Plan) -> Task:
        """Creates the task for the plan's branch. A step's agent does any repair that it needs."""
        agents = [step.settings.agent for step in plan.steps.values()]
        coders = [agent for agent in agents if not self._runs_scripts(agent)]
        agent = max(coders or agents, key=agents.count)
        alias = task_rows.unused_alias(self._transaction.connection)
        fields = {"agent": agent, "title": plan.title, "branch": plan.branch}
        draft = draft_for(self._resources, plan, "result", alias, **fields)
        spec = draft.spec.but(issue=plan.issue.issue if plan.issue else None)
        if not coders:
            spec = spec.but(repair_rounds=0)
        prompt = prompts.for_result(plan) if coders else ":"  # the command that does nothing
        return add_task(self._transaction, draft.but(spec=spec, base=plan.base), prompt, _NO_LIMIT)

    def _summary(self, steps: dict[str, PlanStep]) -> str:
        """Returns a line for each step, with the start of what its agent claimed."""
        room = max(100, _LONGEST_SUMMARY // len(steps))
        lines = []
        for name, step in steps.items():
            task = self.load(step.task_id)
            claim = " ".join(task.summary_of_work.split()) if task else ""
            label = f"{name} (a person accepted its doubts)" if step.doubts else name
            lines.append(f"{label}: {clip(claim, room)}" if claim else label)
        return "\n".join(lines)

    def _draft(self, plan: Plan, role: PlanRole, **fields: object) -> Task:
        """Drafts a task that starts from the plan's branch, once there is one.

        Only the plan's base is trusted, so no step can change how another is set up or checked.
        """
        alias = task_rows.unused_alias(self._transaction.connection)
        if not (plan.base and plan.has_branch):
            return draft_for(self._resources, plan, role, alias, **fields)
        fields |= {"base": plan.branch, "base_commit": None, "repo_file": plan.base.recipe}
        draft = draft_for(self._resources, plan, role, alias, **fields)
        return draft.but(spec=draft.spec.but(plan_base=plan.base.commit))

    def _planner_prompt(self, plan: Plan) -> str:
        usable = {}
        for name, agent in self._config.agents.items():
            if agent.needs_a_clone:
                with contextlib.suppress(BadInput, Forbidden):
                    draft_for(self._resources, plan, "step", agent=name)
                    usable[name] = self._runs_scripts(name)
        return prompts.for_planner(plan, usable)

    def _runs_scripts(self, agent: str) -> bool:
        return self._config.agent(agent).harness == "shell"
