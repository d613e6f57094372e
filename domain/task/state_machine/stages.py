"""The rules for how a report from each stage moves an attempt on."""

from datetime import datetime

from domain.receipts.receipt import Receipt, Verdict
from domain.task import commands as c
from domain.task.attempt import Claim, Failure, Obstacle
from domain.task.model import Task
from domain.task.question_wait import QuestionWait
from domain.task.state_machine.conclusion import cleaned, conclude, rejection
from domain.task.state_machine.merges import with_merge
from domain.task.state_machine.rebasing import on_base
from domain.task.state_machine.rules import amend_attempt, require
from domain.task.states import Stage, State


def apply(task: Task, report: c.Report, now: datetime) -> Task:
    """Returns the task after a report. Refuses a report from any but the current stage."""
    is_current = report.attempt == task.attempt_number and report.stage == task.stage
    require(task, is_current, "that stage is over")
    if report.footprint:
        task = amend_attempt(task, footprint=task.attempt.footprint.joined(report.footprint))
    match report:
        case c.Prepared():
            return _prepared(task, report, now)
        case c.BranchRenamed():
            spec = task.spec.but(branch_template=report.template)
            if report.leaves_published:
                task = task.but(delivered_commit=None, pull=None)
            return task.but(branch=report.branch, spec=spec)
        case c.TokenUsed():
            return amend_attempt(task, token_used=True)
        case c.Claimed():
            require(task, not task.halt and not task.attempt.claim, "its agent's turn is over")
            return amend_attempt(task, claim=report.claim)
        case c.ModelCallRefused():
            return _model_call_refused(task, report)
        case c.FellBack():
            return task.but(fallbacks=tuple(dict.fromkeys((*task.fallbacks, report.model))))
        case c.Asked():
            return _asked(task, report)
        case c.SlotGivenUp():
            require(task, task.awaits_answer, "its agent waits for no answer")
            return amend_attempt(task, question_wait=task.question_wait.but(gave_up_slot=True))
        case c.MessagesDelivered():
            return _messages_delivered(task, report)
        case c.TurnEnded():
            return _turn_ended(task, report)
        case c.Collected():
            return _collected(task, report)
        case c.BaseMoved():
            task = on_base(task, report.base).but(change=report.change, receipt=None, recheck=())
            return conclude(task) if task.halt else task
        case c.Verified():
            return _verified(task, report.receipt)
        case c.BranchMoved():
            return _branch_moved(task, report)
        case c.Delivered():
            return _delivered(task, report)
        case c.Abandoned():
            return _abandoned(task, report, now)
        case c.Cleaned():
            return cleaned(task, report.log_size, now)
    raise TypeError(report)


def _prepared(task: Task, report: c.Prepared, now: datetime) -> Task:
    task = on_base(task, report.base)
    task = task.but(next_base=report.next_base or task.next_base, asked_base=None)
    task = amend_attempt(
        task, start_commit=report.start_commit, notices=report.notices, hints=report.hints
    )
    if task.halt:
        return conclude(task)
    if task.attempt.self_run:
        # The member has its token already, and reports for itself when it is running.
        return amend_attempt(task, turn=1).but(stage=Stage.RUN)
    return _next_turn(amend_attempt(task, token_hash=report.token_hash, running_since=now))


def _next_turn(task: Task) -> Task:
    """Starts a turn of the agent, which is handed every message so far."""
    task = amend_attempt(
        task, turn=task.attempt.turn + 1, claim=None, obstacle=None, told_when_asked=None
    )
    task = amend_attempt(task, question_wait=QuestionWait())
    return task.but(state=State.RUNNING, stage=Stage.RUN, heard=task.told, question=None)


def _model_call_refused(task: Task, report: c.ModelCallRefused) -> Task:
    earlier = task.attempt.obstacle
    require(task, not (earlier and earlier.decisive), "its turn is being ended")
    if not report.obstacle:
        task = task.but(times_held=0)
    return amend_attempt(task, obstacle=report.obstacle)


def _asked(task: Task, report: c.Asked) -> Task:
    require(task, not task.halt, "its agent's turn is over")
    # If the agent asks again, a reply may be waiting already, so the earlier mark stays.
    if task.attempt.told_when_asked is None:
        task = amend_attempt(task, told_when_asked=task.told)
    if report.in_workflow:
        task = amend_attempt(task, question_wait=task.question_wait.but(in_workflow=True))
    return task.but(question=report.question)


def _messages_delivered(task: Task, report: c.MessagesDelivered) -> Task:
    last_delivered = min(report.up_to, task.told)
    task = task.but(heard=max(task.heard, last_delivered))
    if report.as_answer:
        task = task.but(question=None, last_answer=task.heard)
    return task if task.question else amend_attempt(task, told_when_asked=None)


def _turn_ended(task: Task, report: c.TurnEnded) -> Task:
    """Starts another turn, or goes on to collect the work.

    What the agent claimed outranks how its process ended.
    """
    require(task, report.turn == task.attempt.turn, "that turn is over")
    claim = task.attempt.claim
    obstacle = task.attempt.obstacle
    failure = report.failure
    if claim:
        failure = None if claim.success else failure_from_claim(claim)

    if obstacle and not _is_to_blame(obstacle, claim, failure):
        obstacle = None
    if obstacle and obstacle.is_background:
        failure = failure and failure.but(outage=True)
    # In these two cases the turn's messages stay unanswered, so the next turn gets them again.
    elif obstacle:
        return _end_turns(task, obstacle.failure)
    if failure and failure.hold:
        return _end_turns(task, failure)

    if not claim and not failure:
        task = amend_attempt(task, claim=Claim(success=True, description=report.last_words))
    is_blameless = failure is not None and report.our_downtime and (not claim or failure.retry)
    if is_blameless and not task.halt:
        return _next_turn(task)
    if not (failure and failure.lost):
        task = task.but(answered=task.heard)
    if not failure and not task.halt and task.unread_messages and not task.attempt.self_run:
        return _next_turn(task)
    return _end_turns(task, failure)


def _is_to_blame(obstacle: Obstacle, claim: Claim | None, failure: Failure | None) -> bool:
    """Tells whether a refused model call is the reason why the turn did not succeed."""
    if obstacle.decisive:
        return not (claim and claim.success)
    if failure is None:
        return False
    if claim:
        return claim.reason not in ("TaskIssues", "ProblemSolving")
    return not failure.out_of_time


def failure_from_claim(claim: Claim) -> Failure:
    """Returns the failure for an agent that gave up. Only technical trouble is worth a retry."""
    category = f" ({claim.reason})" if claim.reason else ""
    reason = f"The agent gave up{category}: {claim.description}"
    return Failure(reason=reason, retry=claim.reason == "TechnicalIssues")


def _end_turns(task: Task, failure: Failure | None) -> Task:
    """Revokes the agent's token, and goes on to collect its work, even after a failure."""
    task = amend_attempt(task, token_hash=None, failure=failure)
    task = task.but(stage=Stage.COLLECT, question=None)
    if task.halt or failure or task.state is State.IN_REVIEW:
        return task
    return task.but(state=State.VERIFYING)


def _collected(task: Task, report: c.Collected) -> Task:
    task = task.but(change=report.change)
    if task.halt:
        return conclude(task)
    if task.attempt.failure:
        return conclude(task, task.attempt.failure)
    return task.but(stage=Stage.VERIFY)


def _verified(task: Task, receipt: Receipt) -> Task:
    """Records the receipt, and goes on to deliver the commit or else concludes the attempt."""
    if task.halt and task.merged_commit:
        return conclude(task)
    task = task.but(receipt=receipt.but(blocked_hosts=task.attempt.footprint.blocked_hosts))
    has_unread = task.unread_messages > 0
    if receipt.verdict is Verdict.REJECTED and not task.halt:
        task = conclude(task, rejection(task, receipt))
        return task.but(state=State.QUEUED) if has_unread else task
    if receipt.verdict is Verdict.NO_CHANGE and task.spec.require_change and not has_unread:
        reason = "The agent changed nothing, and this task requires a change."
        return conclude(task, Failure(reason=reason))
    if task.halt or has_unread:
        return conclude(task)
    wants_delivery = task.spec.deliver or task.attempt.redelivered_from is not None
    # An open pull request must show even a change that was taken back.
    if task.open_pull or (receipt.deliverable and wants_delivery):
        return task.but(stage=Stage.DELIVER)
    return conclude(task)


def _branch_moved(task: Task, report: c.BranchMoved) -> Task:
    """Goes back to verify the branch, which now has someone else's commits too."""
    if task.halt and task.merged_commit:
        return conclude(task)
    task = task.but(change=report.change, receipt=None, recheck=())
    task = amend_attempt(task, times_outrun=task.attempt.times_outrun + 1)
    return conclude(task) if task.halt else task.but(stage=Stage.VERIFY)


def _delivered(task: Task, report: c.Delivered) -> Task:
    # A halted task keeps the pull request that it knows, which may have been closed by now.
    if report.pull and not (task.halt and task.pull):
        task = task.but(pull=report.pull)
    if (pull := task.pull) and pull.state == "merged":
        task = with_merge(task, pull.merge_commit or pull.head, pull.merged_into)
    return conclude(task.but(delivered_commit=report.commit))


def _abandoned(task: Task, report: c.Abandoned, now: datetime) -> Task:
    require(task, bool(task.halt or report.failure), "it was not halted")
    if task.stage is Stage.RUN:
        if report.agent_began and not task.attempt.forsaken:
            task = task.but(answered=task.heard)
        return _end_turns(task, report.failure)
    if task.stage is Stage.CLEAN:
        return cleaned(task, report.log_size, now)
    return conclude(task, report.failure)
