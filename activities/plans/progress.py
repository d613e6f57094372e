"""Moves a plan on, in one transaction: reads its planner, runs its steps, and checks its branch."""

from activities.plans.steps import follow_steps, need_for_a_person, start_step
from domain.errors import BadInput, Forbidden, ShiftbossError, Unavailable
from domain.plans import prompts
from domain.plans.plan import Plan
from domain.plans.proposal import steps_in_answer
from domain.task.model import Task
from domain.text import list_some
from services.plan_tasks import PlanTasks


def advance(plan: Plan, tasks: PlanTasks) -> Plan:
    """Returns the plan, as far along as its tasks allow."""
    if plan.state == "drafting":
        plan = _follow_planner(plan, tasks)
    if plan.state == "completed":
        return _watch_result(plan, tasks)
    if plan.state != "running" or not plan.has_branch:
        return plan
    plan = follow_steps(plan, tasks)
    plan = plan.with_ready_started(lambda latest, name: start_step(latest, name, tasks))
    plan = plan.but(message=None)
    if plan.has_work_left:
        return plan
    return plan.ended() if plan.first_failure else _follow_result(plan, tasks)


def _follow_planner(plan: Plan, tasks: PlanTasks) -> Plan:
    """Takes the planner's steps. An answer that cannot be used goes back to it once."""
    planner = tasks.load(plan.planner_task)
    if planner is None:
        return plan.ended("The planner's task was deleted.")
    if not planner.settled:
        return plan.but(waiting_for=need_for_a_person(planner))
    if not (planner.is_accepted and planner.receipt):
        return plan.ended(f"The planner failed: {_error_of(planner)}")
    try:
        return tasks.propose(plan, steps_in_answer(planner.receipt.summary))
    except (BadInput, Forbidden) as problem:
        was_told_before = plan.planner_feedback is not None
        plan = plan.but(planner_feedback=prompts.for_wrong_answer(str(problem)))
        if was_told_before:
            return plan.ended(f"The planner gave no steps that can be used. {problem}")
        return tasks.ask_planner(plan, plan.planner_feedback)


def _follow_result(plan: Plan, tasks: PlanTasks) -> Plan:
    """Has the whole branch checked once every step has landed, and ends the plan with that."""
    result = tasks.load(plan.result_task)
    if not plan.is_checking:
        if result and result.stage:
            return plan  # its last attempt is still being cleaned up
        try:
            return plan.but(result_task=tasks.check_result(plan).id, is_checking=True)
        except Unavailable:
            raise
        except ShiftbossError as error:
            return plan.ended(f"The branch could not be checked: {error}")
    if result is None:
        return plan.ended("The task that checks the branch was deleted.")
    if not result.settled:
        return plan
    if result.state.is_success:
        return plan.ended()
    reason = _why_rejected(plan, result)
    return plan.ended(f"Every step has landed, but the whole branch failed. {reason}")


def _watch_result(plan: Plan, tasks: PlanTasks) -> Plan:
    """Fails a completed plan if its branch has since been repaired or retried, and is rejected."""
    result = tasks.load(plan.result_task)
    if result and result.settled and not result.state.is_success:
        reason = _why_rejected(plan, result)
        return plan.ended(f"The branch was worked on again, and failed. {reason}")
    return plan


def _why_rejected(plan: Plan, result: Task) -> str:
    """Says why the whole branch was rejected, and names each step whose own check now fails."""
    checks = result.receipt.checks if result.receipt else ()
    failed = {check.command for check in checks if not check.passed}
    names = [name for name, step in plan.steps.items() if failed & set(step.settings.checks or ())]
    owners = f"These steps' checks no longer pass: {list_some(names)}. " if names else ""
    return owners + _error_of(result)


def _error_of(task: Task) -> str:
    return task.error or f"Its task ended as {task.state}."
