"""Starts a plan's steps, follows their tasks, and queues accepted work for the plan's branch."""

from datetime import UTC, datetime

from domain.errors import Overloaded, ShiftbossError, Unavailable
from domain.plans import prompts
from domain.plans.plan import Plan, PlanStep
from domain.step_graph import ROOM
from domain.task.model import Task
from domain.text import shorten
from services.plan_tasks import PlanTasks

_LONGEST_REASON = 2000


def start_step(plan: Plan, name: str, tasks: PlanTasks) -> PlanStep:
    """Creates a step's task, or takes up the one that it had before a retry or a revision."""
    step = plan.steps[name]
    started = step.waiting(None).but(state="running", started_at=datetime.now(UTC), doubts=())
    try:
        if task := tasks.load(step.task_id):
            return _follow(plan, started, _resume(plan, task, tasks), tasks)
        return started.but(task_id=tasks.start_step(plan, name).id)
    except Overloaded:
        return step.waiting(ROOM)
    except Unavailable:
        raise
    except ShiftbossError as error:
        return started.ended("failed", str(error))


def follow_steps(plan: Plan, tasks: PlanTasks) -> Plan:
    """Returns the plan with each running step as its task leaves it."""
    running = dict(plan.steps_in("running"))
    paused = tasks.not_at_work([step.task_id or "" for step in running.values()])
    changed = {}
    for name, step in running.items():
        if task := paused.get(step.task_id or ""):
            changed[name] = _follow(plan, step, task, tasks)
        elif step.waiting_for:
            changed[name] = step.waiting(None).but(doubts=())
    return plan.but(steps=plan.steps | changed)


def need_for_a_person(task: Task) -> str | None:
    """Says what a task that is at work needs of a person, if anything."""
    if task.question:
        return f"an answer to the question of task {task.alias}"
    if task.open_entry and task.open_entry.needs_person:
        return f"a person to mend the plan's branch, on which task {task.alias} cannot land"
    return None


def _resume(plan: Plan, task: Task, tasks: PlanTasks) -> Task:
    """Sends an unfinished step back to its agent, or back to the queue if its work is good."""
    is_at_work = not (task.is_idle or (task.state.ended and not task.state.is_success))
    if is_at_work or task.merged_into == plan.branch:
        return task
    doubts = task.receipt.doubts if task.is_accepted and task.receipt else ()
    if doubts or plan.message or not (task.is_accepted and _lands_on_branch(plan, task)):
        parts = [prompts.for_doubts(doubts) if doubts else None, plan.message]
        return tasks.send_back(plan, task, "\n\n".join(filter(None, parts)) or None)
    return tasks.enqueue(task) if _was_ejected(task) else task


def _follow(plan: Plan, step: PlanStep, task: Task, tasks: PlanTasks) -> PlanStep:
    """Returns a running step as its task leaves it, and gives that task its next command."""
    step = step.waiting(None).but(doubts=())
    if task.merged_into == plan.branch:
        return _landed(step, task)
    if task.deleted:
        return step.ended("failed", "Its task was deleted.")
    if not task.is_idle:
        return step.waiting(need_for_a_person(task))
    if not (task.is_accepted and task.receipt):
        return _failed(step, task.error or f"Its task ended as {task.state}.")
    if not _lands_on_branch(plan, task):
        return _failed(step, "Its task was moved off the plan's branch.")
    if not task.receipt.deliverable:
        return step.ended("completed")  # there is nothing to land
    if doubts := task.receipt.doubts:
        if step.was_retried_for_doubts:
            return step.waiting("a person to accept its doubts").but(doubts=doubts)
        tasks.send_back(plan, task, prompts.for_doubts(doubts))
        return step.but(was_retried_for_doubts=True, sent_back=(*step.sent_back, *doubts))
    if task.entry and _was_ejected(task):
        return _failed(step, task.entry.reason or "It left the merge queue.")
    tasks.enqueue(task)
    return step


def _landed(step: PlanStep, task: Task) -> PlanStep:
    """Completes a step. Only a person can have let it land with a doubt."""
    if task.entry and task.entry.repaired_for:
        reason = shorten(task.entry.repaired_for, _LONGEST_REASON)
        step = step.but(sent_back=(*step.sent_back, reason))
    return step.but(doubts=task.receipt.doubts if task.receipt else ()).ended("completed")


def _failed(step: PlanStep, reason: str) -> PlanStep:
    return step.ended("failed", shorten(reason, _LONGEST_REASON))


def _lands_on_branch(plan: Plan, task: Task) -> bool:
    return task.base is not None and task.base.target == plan.branch


def _was_ejected(task: Task) -> bool:
    """Tells whether the task's present commit has left the queue without landing."""
    left_at = task.entry.ended_at if task.entry else None
    return left_at is not None and task.rested_at is not None and left_at >= task.rested_at
