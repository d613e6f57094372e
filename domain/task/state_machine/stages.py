"""What the report of a stage does to a task."""

from datetime import datetime

from domain.receipts.receipt import Receipt, Verdict, explain_failures
from domain.task import commands as c
from domain.task.model import Claim, Failure, Obstacle, PastAttempt, Stage, State, Task
from domain.task.state_machine.rules import LONGEST_REASON, amend, require
from domain.text import shorten


def apply(task: Task, report: c.Report, now: datetime) -> Task:
    require(
        task,
        (report.attempt, report.stage) == (task.attempt_number, task.stage),
        "that stage is over",
    )
    match report:
        case c.Prepared():
            task = amend(
                task.but(base=report.base), start_commit=report.start_commit, notices=report.notices
            )
            if task.halt:
                return _conclude(task)
            if task.attempt.self_run:  # it has its token, and says for itself when it is running
                return amend(task, turn=1).but(stage=Stage.RUN)
            return _next_turn(amend(task, token_hash=report.token_hash, running_since=now))
        case c.Claimed():
            require(task, not task.halt and not task.attempt.claim, "its agent's turn is over")
            return amend(task, claim=report.claim)
        case c.ModelCallRefused():
            require(
                task,
                not (task.attempt.obstacle and task.attempt.obstacle.decisive),
                "its turn is being ended",
            )
            return amend(
                task if report.obstacle else task.but(times_held=0), obstacle=report.obstacle
            )
        case c.FellBack():
            return task.but(fallbacks=tuple(dict.fromkeys((*task.fallbacks, report.model))))
        case c.Asked():
            require(task, not task.halt, "its agent's turn is over")
            asked_at = (
                task.attempt.told_when_asked
            )  # if it asks again, a reply may be waiting already
            return amend(
                task.but(question=report.question),
                told_when_asked=task.told if asked_at is None else asked_at,
            )
        case c.MessagesDelivered():
            task = task.but(heard=max(task.heard, min(report.up_to, task.told)))
            if report.as_answer:
                return amend(task.but(question=None, last_answer=task.heard), told_when_asked=None)
            return amend(task, told_when_asked=None) if not task.question else task
        case c.TurnEnded():
            require(task, report.turn == task.attempt.turn, "that turn is over")
            return _turn_ended(task, report)
        case c.Collected():
            task = task.but(change=report.change)
            if task.halt or task.attempt.failure:
                return _conclude(task, None if task.halt else task.attempt.failure)
            return task.but(stage=Stage.VERIFY)
        case c.Verified():
            if task.halt and task.merged_commit:
                return _conclude(task)
            return _verified(task.but(receipt=report.receipt), report.receipt)
        case c.BranchMoved():
            if task.halt and task.merged_commit:
                return _conclude(task)
            task = amend(
                task.but(change=report.change, receipt=None, recheck=()),
                times_outrun=task.attempt.times_outrun + 1,
            )
            return _conclude(task) if task.halt else task.but(stage=Stage.VERIFY)
        case c.Delivered():
            pull = (
                task.pull if task.halt and task.pull else report.pull or task.pull
            )  # it may be closed by now
            merged = (
                pull.merge_commit or pull.head
                if pull and pull.state == "merged"
                else task.merged_commit
            )
            return _conclude(
                task.but(delivered_commit=report.commit, pull=pull, merged_commit=merged)
            )
        case c.Abandoned():
            require(task, bool(task.halt or report.failure), "it was not halted")
            if task.stage is Stage.RUN:
                heard = report.agent_began and not task.attempt.forsaken
                return _end_turns(task.but(answered=task.heard) if heard else task, report.failure)
            if task.stage is Stage.CLEAN:
                return _cleaned(task.but(log_size=report.log_size), now)
            return _conclude(task, report.failure)
        case c.Cleaned():
            return _cleaned(task.but(log_size=report.log_size), now)
    raise TypeError(report)


def _next_turn(task: Task) -> Task:
    task = amend(task, turn=task.attempt.turn + 1, claim=None, obstacle=None, told_when_asked=None)
    return task.but(state=State.RUNNING, stage=Stage.RUN, heard=task.told, question=None)


def _turn_ended(task: Task, report: c.TurnEnded) -> Task:
    """What the agent said outranks how its process ended."""
    claim, failure, obstacle = task.attempt.claim, report.failure, task.attempt.obstacle
    if claim:
        failure = None if claim.success else admitted_failure(claim)
    if obstacle and _explains(obstacle, claim, failure):
        return _end_turns(
            task, obstacle.failure
        )  # its messages are handed over again when it goes on
    if failure and failure.hold:
        return _end_turns(task, failure)
    if not claim and not failure:
        task = amend(task, claim=Claim(success=True, description=report.last_words))
    blameless = failure and report.our_downtime and (not claim or failure.retry)
    if blameless and not task.halt:
        return _next_turn(task)
    if not (failure and failure.lost):
        task = task.but(answered=task.heard)
    if not failure and not task.halt and task.told > task.heard and not task.attempt.self_run:
        return _next_turn(task)
    return _end_turns(task, failure)


def _explains(obstacle: Obstacle, claim: Claim | None, failure: Failure | None) -> bool:
    if obstacle.decisive:
        return not (claim and claim.success)
    own_cause = (
        claim.reason in ("TaskIssues", "ProblemSolving")
        if claim
        else failure and failure.out_of_time
    )
    return failure is not None and not own_cause


def admitted_failure(claim: Claim) -> Failure:
    reason = f"The agent gave up{f' ({claim.reason})' if claim.reason else ''}: {claim.description}"
    return Failure(reason=reason, retry=claim.reason == "TechnicalIssues")


def _end_turns(task: Task, failure: Failure | None) -> Task:
    task = amend(task, token_hash=None, failure=failure).but(stage=Stage.COLLECT, question=None)
    return (
        task
        if task.halt or failure or task.state is State.IN_REVIEW
        else task.but(state=State.VERIFYING)
    )


def _verified(task: Task, receipt: Receipt) -> Task:
    unread = task.told > task.heard
    if receipt.verdict is Verdict.REJECTED and not task.halt:
        reason = "Rejected: " + "\n\n".join(
            [*receipt.objections, *explain_failures(receipt.checks)]
        )
        hopeless = any(check.cannot_start for check in receipt.checks)
        task = _conclude(task, Failure(reason=reason, retry=not hopeless))
        return task.but(state=State.QUEUED) if unread else task
    if receipt.verdict is Verdict.NO_CHANGE and task.spec.require_change and not unread:
        return _conclude(
            task, Failure(reason="The agent changed nothing, and this task requires a change.")
        )
    # An open pull request must show even a change that was taken back.
    wanted = task.open_pull or (
        receipt.deliverable and (task.spec.deliver or task.attempt.redelivered_from)
    )
    return (
        task.but(stage=Stage.DELIVER)
        if wanted and not task.halt and not unread
        else _conclude(task)
    )


def _conclude(task: Task, failure: Failure | None = None) -> Task:
    """The attempt has nothing left to do: decides how the task goes on."""
    delivering, attempt = task.stage is Stage.DELIVER, task.attempt
    task = amend(task, token_hash=None).but(stage=Stage.CLEAN)
    reason = failure and shorten(failure.reason, LONGEST_REASON)
    if task.halt:
        return task.but(error=reason or task.error)
    if failure and failure.hold:
        hold = failure.hold.but(then_deliver=delivering)
        return task.but(
            state=State.WAITING,
            waiting_for=hold.waiting_for,
            hold=hold,
            times_held=task.times_held + 1,
        )
    task = task.but(error=reason, feedback=reason, times_held=0)
    was_good = attempt.redelivered_from in (State.COMPLETED, State.IN_REVIEW)
    if not failure or (delivering and was_good and not attempt.times_outrun):
        done = (
            State.IN_REVIEW
            if task.open_pull or (attempt.for_review and not task.pull)
            else State.COMPLETED
        )
        return task.but(state=State.QUEUED if task.told > task.heard else done, feedback=None)
    if failure.retry and task.retries < task.spec.max_retries and not attempt.redelivered_from:
        return task.but(state=State.QUEUED, retries=task.retries + 1)
    return task.but(state=State.LOST if failure.lost else State.FAILED)


def _cleaned(task: Task, now: datetime) -> Task:
    why = task.hold.reason if task.hold else task.error
    record = PastAttempt(
        number=task.attempt.number,
        started_at=task.attempt.started_at,
        ended_at=now,
        verdict=task.receipt.verdict if task.receipt else None,
        error=why and shorten(why.splitlines()[0], 300),
    )
    earlier = (past for past in task.past if past.number != record.number)
    return task.but(stage=None, halt=None, host=None, past=(*earlier, record))
