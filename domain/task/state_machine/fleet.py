"""The rules for what hosts and fleet members do to a task: take it, report on it, or vanish."""

from datetime import datetime

from domain.task import commands as c
from domain.task.attempt import Attempt, Claim
from domain.task.model import Task
from domain.task.spec import Spec
from domain.task.state_machine.merges import without_merge
from domain.task.state_machine.rules import (
    LONGEST_REASON,
    amend_attempt,
    keep_delivered_receipt,
    require,
)
from domain.task.state_machine.stages import failure_from_claim
from domain.task.state_machine.verbs import redeliver
from domain.task.states import Stage, State
from domain.text import shorten


def apply(
    task: Task,
    command: c.Assign | c.MemberStarted | c.MemberFinished | c.HostLost | c.Pushed,
    now: datetime,
) -> Task:
    """Returns the task after an event on its host or fleet member."""
    if isinstance(command, c.Assign):
        return _assign(task, command, now)
    if isinstance(command, c.Pushed):
        return task.but(active_at=now)
    require(task, command.attempt == task.attempt_number, "that attempt is over")
    match command:
        case c.MemberStarted():
            has_member = task.is_away and task.attempt.self_run
            require(task, has_member and not task.halt, "no member is at work on it")
            task = amend_attempt(task, running_since=task.attempt.running_since or now)
            return task.but(state=State.RUNNING, active_at=now)
        case c.MemberFinished():
            return finish(task, command).but(active_at=now)
        case c.HostLost():
            require(task, task.is_away or task.worker is not None, "no machine has it")
            task = amend_attempt(task, forsaken=True, token_hash=None)
            return _requeue_or_lose(task, command) if task.needs_its_clone else task


def _assign(task: Task, command: c.Assign, now: datetime) -> Task:
    """Starts a new attempt, and clears the results of the last one."""
    require(task, task.state is State.QUEUED and task.stage is None, "it is not ready for a slot")
    claimant = command.claimant
    attempt = Attempt(
        number=task.attempt_number + 1, started_at=now, host=command.host, claimant=claimant
    )
    if claimant and claimant.agent is None:
        # A member that runs its own agent gets its token and its messages with the task.
        attempt = attempt.but(token_hash=claimant.token_hash)
        task = task.but(heard=task.told)
    if task.pull and task.pull.state == "merged":
        task = task.but(pull=None, merged_pull=task.pull.number, last_delivered=None)
    task = keep_delivered_receipt(task)
    task = without_merge(task).but(receipt=None, recheck=(), error=None)
    return task.but(
        state=State.ASSIGNED,
        stage=Stage.PREPARE,
        current=attempt,
        host=command.host,
        reserved_for=None,
        spec=_with_assigned_agent(task.spec, command),
    )


def _with_assigned_agent(spec: Spec, command: c.Assign) -> Spec:
    """Puts a member's own agent in the spec, or else puts back the agent that was asked for."""
    original = spec.replaced or (spec.agent, spec.login)
    agent, login = original
    member_agent = command.claimant.agent if command.claimant else None
    if member_agent is None:
        return spec.but(agent=agent, login=login, replaced=None)
    uses_login = member_agent.get("auth") == "login"
    return spec.but(agent=command.agent or agent, login=uses_login, replaced=original)


def finish(task: Task, command: c.MemberFinished) -> Task:
    """Returns the task after a fleet member has reported that its work is done or has failed."""
    if task.state is State.IN_REVIEW:
        return _finish_review(task, command.claim)
    at_work = task.stage is Stage.RUN or (task.is_away and task.attempt.self_run)
    require(task, at_work and not task.halt and not task.attempt.claim, "no agent is at work on it")
    task = amend_attempt(task, claim=command.claim, for_review=command.for_review)
    return task.but(state=State.IN_REVIEW) if command.for_review else task


def _finish_review(task: Task, claim: Claim) -> Task:
    """Applies a member's final claim to a task that was already in review."""
    require(task, task.settled and not task.is_busy, "its work is being checked or merged")
    if not claim.success:
        reason = shorten(failure_from_claim(claim).reason, LONGEST_REASON)
        return task.but(state=State.FAILED, error=reason)
    if task.current and task.receipt:
        task = task.but(receipt=task.receipt.but(summary=claim.description))
        task = amend_attempt(task, for_review=False, claim=claim)
        if task.spec.deliver:
            # The member may have pushed more since. Delivery finds that, and has it checked.
            return redeliver(task, c.Redeliver())
    return task if task.open_pull else task.but(state=State.COMPLETED)


def _requeue_or_lose(task: Task, command: c.HostLost) -> Task:
    """Requeues a task whose host is lost, or ends it as lost if it has no retry left.

    Like a halt, this decides the state at once, and the attempt winds up afterwards.
    """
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
