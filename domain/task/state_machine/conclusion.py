"""The rules for the end of an attempt: whether its task succeeds, waits, retries or fails."""

from datetime import datetime

from domain.receipts.receipt import Receipt, explain_failures
from domain.receipts.verdicts import listed_tests
from domain.task.attempt import Failure, PastAttempt
from domain.task.model import Task
from domain.task.state_machine.merges import with_earlier_merge
from domain.task.state_machine.rules import LONGEST_REASON, amend_attempt
from domain.task.states import Stage, State
from domain.text import list_some, shorten

_RED_BASE = (
    "Two attempts in a row failed exactly what the base fails, so no more are made. "
    'Mend the base, or set `on_red_base = "accept"`.'
)


def rejection(task: Task, receipt: Receipt) -> Failure:
    """Returns the failure for a rejected commit. A retry is spared where it could not help."""
    problems = [*receipt.objections, *explain_failures(receipt.checks)]
    if lists := listed_tests(receipt.tests.model_dump() if receipt.tests else None):
        problems.append("\n".join(f"{label.capitalize()}: {ids}" for label, ids in lists))
    explanation = "\n\n".join(problems)
    failed_so_before = task.retries > 0 and bool(task.past) and task.past[-1].failed_like_base
    if receipt.fails_like_base and failed_so_before:
        return Failure(reason=f"Rejected: {_RED_BASE}\n\n{explanation}")
    is_hopeless = any(check.cannot_start for check in receipt.checks)
    return Failure(reason=f"Rejected: {explanation}", retry=not is_hopeless)


def conclude(task: Task, failure: Failure | None = None) -> Task:
    """Moves the attempt to its last stage, and decides whether the task waits, retries or ends."""
    was_delivering = task.stage is Stage.DELIVER
    attempt = task.attempt
    task = amend_attempt(task, token_hash=None).but(stage=Stage.CLEAN)
    task = task.but(ended_in_outage=bool(failure and failure.outage))
    reason = shorten(failure.reason, LONGEST_REASON) if failure else None
    if reason and not was_delivering and (blocked := attempt.footprint.blocked_hosts):
        reason += f"\nThe sandbox blocked these hosts (`network`): {list_some(blocked)}."
    if task.halt:
        return task.but(error=reason or task.error)
    if failure and failure.hold:
        hold = failure.hold.but(then_deliver=was_delivering)
        return task.but(
            state=State.WAITING,
            waiting_for=hold.waiting_for,
            hold=hold,
            times_held=task.times_held + 1,
        )
    task = task.but(error=reason, feedback=reason, times_held=0)
    # A task that had succeeded does not fail just because delivering it again did.
    had_succeeded = attempt.redelivered_from in (State.COMPLETED, State.IN_REVIEW)
    if not failure or (was_delivering and had_succeeded and not attempt.times_outrun):
        state = _state_after_success(task)
        task = task.but(state=state, feedback=None)
        return with_earlier_merge(task) if state is State.COMPLETED else task
    if failure.retry and not attempt.redelivered_from and (retried := _retried(task, failure)):
        return retried
    return task.but(state=State.LOST if failure.lost else State.FAILED)


def _retried(task: Task, failure: Failure) -> Task | None:
    """Queues the task again if it has a retry left, or in a merge queue a round of repair."""
    entry = task.open_entry
    if entry and not failure.lost:
        reason = entry.reason if entry.state == "repairing" else "It fails on its new base."
        repairing = entry.but(state="repairing", reason=reason, rounds=entry.rounds + 1)
        return task.but(state=State.QUEUED, entry=repairing) if entry.has_rounds_left else None
    if task.retries < task.spec.max_retries and not task.attempt.has_no_agent:
        return task.but(state=State.QUEUED, retries=task.retries + 1)
    return None


def _state_after_success(task: Task) -> State:
    if task.unread_messages:
        return State.QUEUED
    if task.open_pull or (task.attempt.for_review and not task.pull):
        return State.IN_REVIEW
    return State.COMPLETED


def cleaned(task: Task, log_size: int, now: datetime) -> Task:
    """Closes the attempt: adds it to the task's history, and frees its slot."""
    error = task.hold.reason if task.hold else task.error
    if error:
        error = shorten(error.splitlines()[0], 300)
    record = PastAttempt(
        number=task.attempt.number,
        started_at=task.attempt.started_at,
        ended_at=now,
        verdict=task.receipt.verdict if task.receipt else None,
        failed_like_base=bool(task.receipt and task.receipt.fails_like_base),
        error=error,
        peak_memory_mb=task.attempt.footprint.peak_memory_mb,
        commit=task.change.commit if task.change else None,
        base_commit=task.change.base_commit if task.change else None,
    )
    # An attempt that was reopened for delivery has a record already.
    earlier = (past for past in task.past if past.number != record.number)
    return task.but(stage=None, halt=None, host=None, log_size=log_size, past=(*earlier, record))
