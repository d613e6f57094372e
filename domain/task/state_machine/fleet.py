"""What hosts and fleet members do to a task: take it, report on it, or vanish with it."""

from datetime import datetime

from domain.task import commands as c
from domain.task.model import Attempt, Spec, Stage, State, Task
from domain.task.state_machine.rules import LONGEST_REASON, amend, require
from domain.task.state_machine.stages import admitted_failure
from domain.task.state_machine.verbs import redeliver
from domain.text import shorten


def apply(
    task: Task,
    command: c.Assign | c.MemberStarted | c.MemberFinished | c.HostLost | c.Pushed,
    now: datetime,
) -> Task:
    if isinstance(command, c.Assign):
        return _assign(task, command, now)
    if isinstance(command, c.Pushed):
        return task.but(active_at=now)
    require(task, command.attempt == task.attempt_number, "that attempt is over")
    match command:
        case c.MemberStarted():
            require(
                task,
                task.is_away and task.attempt.self_run and not task.halt,
                "no member is at work on it",
            )
            return amend(task, running_since=task.attempt.running_since or now).but(
                state=State.RUNNING, active_at=now
            )
        case c.MemberFinished():
            return finish(task, command).but(active_at=now)
        case c.HostLost():
            require(task, task.is_away or task.worker is not None, "no machine has it")
            task = amend(task, forsaken=True, token_hash=None)
            return _forsake(task, command) if task.needs_its_clone else task


def _assign(task: Task, command: c.Assign, now: datetime) -> Task:
    require(task, task.state is State.QUEUED and task.stage is None, "it is not ready for a slot")
    claimant = command.claimant
    attempt = Attempt(
        number=task.attempt_number + 1, started_at=now, host=command.host, claimant=claimant
    )
    if claimant and claimant.agent is None:  # it gets its token and its messages with the task
        attempt, task = attempt.but(token_hash=claimant.token_hash), task.but(heard=task.told)
    if task.pull and task.pull.state == "merged":
        task = task.but(pull=None, merged_pull=task.pull.number, last_delivered=None)
    if task.pull and task.receipt and task.receipt.commit == task.delivered_commit:
        task = task.but(last_delivered=task.receipt)
    task = task.but(
        current=attempt,
        host=command.host,
        reserved_for=None,
        spec=_with_its_agent(task.spec, command),
    )
    task = task.but(receipt=None, recheck=(), error=None, merge_error=None, merged_commit=None)
    return task.but(state=State.ASSIGNED, stage=Stage.PREPARE)


def _with_its_agent(spec: Spec, command: c.Assign) -> Spec:
    agent, login = asked = spec.replaced or (spec.agent, spec.login)
    if command.claimant and (own := command.claimant.agent) is not None:
        return spec.but(
            agent=command.agent or agent, login=own.get("auth") == "login", replaced=asked
        )
    return spec.but(agent=agent, login=login, replaced=None)


def finish(task: Task, command: c.MemberFinished) -> Task:
    if task.state is State.IN_REVIEW:
        require(task, task.settled and not task.is_busy, "its work is being checked or merged")
        if not command.claim.success:
            return task.but(
                state=State.FAILED,
                error=shorten(admitted_failure(command.claim).reason, LONGEST_REASON),
            )
        if task.current and task.receipt:
            task = amend(task, for_review=False, claim=command.claim)
            task = task.but(
                receipt=task.receipt and task.receipt.but(summary=command.claim.description)
            )
            if (
                task.spec.deliver
            ):  # it may have pushed more since, which delivery finds and has checked
                return redeliver(task, c.Redeliver())
        return task if task.open_pull else task.but(state=State.COMPLETED)
    at_work = task.stage is Stage.RUN or (task.is_away and task.attempt.self_run)
    require(task, at_work and not task.halt and not task.attempt.claim, "no agent is at work on it")
    task = amend(task, claim=command.claim, for_review=command.for_review)
    return task.but(state=State.IN_REVIEW) if command.for_review else task


def _forsake(task: Task, command: c.HostLost) -> Task:
    """Like a halt, it decides the state at once, and the attempt winds up afterwards."""
    if task.halt:
        return task
    task = task.but(halt="abort", error=command.reason, feedback=task.feedback or command.reason)
    if command.blameless:
        return task.but(state=State.QUEUED)
    if claimant := task.attempt.claimant:
        task = task.but(lost_members=(*task.lost_members, claimant.member))
    if task.retries < task.spec.max_retries:
        return task.but(state=State.QUEUED, retries=task.retries + 1)
    return task.but(state=State.LOST)
