"""The one state machine: a pure function from a task and a command to the next task, or a refusal."""

from datetime import datetime

from domain import commands as c
from domain.errors import BadInput, Refusal
from domain.receipt import Receipt, Verdict, explain_failures
from domain.task import Attempt, Claim, Failure, Obstacle, PastAttempt, Stage, State, Task
from domain.text import shorten

_HALTED = {"interrupt": State.INTERRUPTED, "stop": State.STOPPED, "abort": State.ABORTED}
_LONGEST_REASON = 16_000


def apply(task: Task, command: c.Command, now: datetime) -> Task:
    after = _report(task, command, now) if isinstance(command, c.Report) else _command(task, command, now)
    ended_at = (task.ended_at or now) if after.state.ended else None
    return after.but(version=task.version + 1, updated_at=now, ended_at=ended_at)


def admitted(task: Task) -> Task:
    """The task at the start of its way, new or retried."""
    if task.spec.depends_on:
        return task.but(state=State.WAITING, waiting_for="dependencies")
    return task.but(state=State.QUEUED)


def mergeable(task: Task) -> Receipt:
    _require(task, task.state is State.COMPLETED, "only a completed task can be merged")
    if not (task.receipt and task.receipt.deliverable):
        raise Refusal(f"Task {task.alias} changed nothing, so there is nothing to merge.")
    return task.receipt


def _command(task: Task, command: c.Command, now: datetime) -> Task:
    if isinstance(command, c.Retry | c.Redeliver):
        _require(task, not task.merging, "it is being merged. Wait for that, or `stop` it")
    match command:
        case c.Halt():
            return _halt(task, command)
        case c.Retry():
            _require(task, task.state.ended, "only a task that has ended can be retried. Use `reply` or `stop`")
            budgets = command.model_dump(include={"budget_usd", "budget_tokens"}, exclude_none=True)
            spec = task.spec.but(recipe=command.recipe.over(task.spec.recipe), **budgets)
            return admitted(
                task.but(spec=spec, retries=0, times_held=0, error=None, told=task.told + bool(command.message))
            )
        case c.Reply():
            if not command.message:
                raise BadInput("A reply needs a `message`.")
            _require(task, not task.state.ended, "no agent is listening. Use `retry` with your message")
            return task.but(told=task.told + 1)
        case c.Redeliver():
            _require(task, task.settled, "wait until it has ended")
            _require(task, bool(task.receipt and task.receipt.deliverable), "it has no accepted commit")
            task = _amend(task.but(halt=None, error=None, times_held=0), times_outrun=0, redelivered_from=task.state)
            return task.but(state=State.VERIFYING, stage=Stage.DELIVER)
        case c.WaitOver():
            _require(task, task.state is State.WAITING and task.stage is None, "it is not waiting")
            hold, task = task.hold, task.but(state=State.QUEUED, waiting_for=None, hold=None)
            return task.but(state=State.VERIFYING, stage=Stage.DELIVER) if hold and hold.then_deliver else task
        case c.DependencyFailed():
            _require(task, task.state is State.WAITING and not task.hold, "it is not waiting for another")
            return task.but(state=State.FAILED, waiting_for=None, error=command.reason)
        case c.Assign():
            _require(task, task.state is State.QUEUED and task.stage is None, "it is not ready for a slot")
            attempt = Attempt(number=task.attempt_number + 1, started_at=now)
            task = task.but(current=attempt, host=command.host, receipt=None, error=None, merge_error=None)
            return task.but(state=State.ASSIGNED, stage=Stage.PREPARE, merged_commit=None)
        case c.Merge():
            return task.but(merging=mergeable(task).commit, merge_error=None)
        case c.MergeEnded():
            _require(task, task.merging == command.of, "that merge is over")
            return task.but(merging=None, merged_commit=command.commit or task.merged_commit, merge_error=command.error)
    raise TypeError(command)


def _halt(task: Task, command: c.Halt) -> Task:
    if task.merging:
        return task.but(merging=None, merge_error="The merge was stopped.")
    cuts_grace_short = command.verb == "abort" and task.halt != "abort" and not task.settled
    _require(task, not task.state.ended or cuts_grace_short, f"there is nothing to {command.verb}")
    halt = None if task.stage is None else "abort" if task.halt == "abort" else command.verb
    reason = command.reason and shorten(command.reason, _LONGEST_REASON)
    return task.but(state=_HALTED[command.verb], waiting_for=None, hold=None, halt=halt, error=reason)


def _report(task: Task, report: c.Report, now: datetime) -> Task:
    _require(task, (report.attempt, report.stage) == (task.attempt_number, task.stage), "that stage is over")
    match report:
        case c.Prepared():
            task = _amend(task.but(base=report.base), start_commit=report.start_commit, notices=report.notices)
            return _conclude(task) if task.halt else _next_turn(_amend(task, token_hash=report.token_hash))
        case c.Claimed():
            _require(task, not task.halt and not task.attempt.claim, "its agent's turn is over")
            return _amend(task, claim=report.claim)
        case c.Obstructed():
            _require(task, not (task.attempt.obstacle and task.attempt.obstacle.decisive), "its turn is being ended")
            return _amend(task if report.obstacle else task.but(times_held=0), obstacle=report.obstacle)
        case c.Asked():
            _require(task, not task.halt, "its agent's turn is over")
            asked_at = task.attempt.told_when_asked  # if it asks again, a reply may be waiting already
            return _amend(
                task.but(question=report.question), told_when_asked=task.told if asked_at is None else asked_at
            )
        case c.Heard():
            task = task.but(heard=max(task.heard, min(report.up_to, task.told)))
            if report.as_answer:
                return _amend(task.but(question=None, last_answer=task.heard), told_when_asked=None)
            return _amend(task, told_when_asked=None) if not task.question else task
        case c.TurnEnded():
            _require(task, report.turn == task.attempt.turn, "that turn is over")
            return _turn_ended(task, report)
        case c.Collected():
            task = task.but(change=report.change)
            if task.halt or task.attempt.failure:
                return _conclude(task, None if task.halt else task.attempt.failure)
            return task.but(stage=Stage.VERIFY)
        case c.Verified():
            return _verified(task.but(receipt=report.receipt), report.receipt)
        case c.Outrun():
            task = _amend(task.but(change=report.change, receipt=None), times_outrun=task.attempt.times_outrun + 1)
            return _conclude(task) if task.halt else task.but(stage=Stage.VERIFY)
        case c.Delivered():
            return _conclude(task.but(delivered_commit=report.commit))
        case c.Abandoned():
            _require(task, bool(task.halt or report.failure), "it was not halted")
            if task.stage is Stage.RUN:
                return _end_turns(task.but(answered=task.heard) if report.agent_began else task, report.failure)
            return _cleaned(task, now) if task.stage is Stage.CLEAN else _conclude(task, report.failure)
        case c.Cleaned():
            return _cleaned(task, now)
    raise TypeError(report)


def _next_turn(task: Task) -> Task:
    task = _amend(task, turn=task.attempt.turn + 1, claim=None, obstacle=None, told_when_asked=None)
    return task.but(state=State.RUNNING, stage=Stage.RUN, heard=task.told, question=None)


def _turn_ended(task: Task, report: c.TurnEnded) -> Task:
    """What the agent said outranks how its process ended."""
    claim, failure, obstacle = task.attempt.claim, report.failure, task.attempt.obstacle
    if claim:
        failure = None if claim.success else _admitted_failure(claim)
    if obstacle and _explains(obstacle, claim, failure):
        return _end_turns(task, obstacle.failure)  # its messages are handed over again when it goes on
    if failure and failure.hold:
        return _end_turns(task, failure)
    if not claim and not failure:
        task = _amend(task, claim=Claim(success=True, description=report.last_words))
    blameless = failure and report.our_downtime and (not claim or failure.retry)
    if blameless and not task.halt:
        return _next_turn(task)
    if not (failure and failure.lost):
        task = task.but(answered=task.heard)
    if not failure and not task.halt and task.told > task.heard:
        return _next_turn(task)
    return _end_turns(task, failure)


def _explains(obstacle: Obstacle, claim: Claim | None, failure: Failure | None) -> bool:
    if obstacle.decisive:
        return not (claim and claim.success)
    own_cause = claim.reason in ("TaskIssues", "ProblemSolving") if claim else failure and failure.out_of_time
    return failure is not None and not own_cause


def _admitted_failure(claim: Claim) -> Failure:
    reason = f"The agent gave up{f' ({claim.reason})' if claim.reason else ''}: {claim.description}"
    return Failure(reason=reason, retry=claim.reason == "TechnicalIssues")


def _end_turns(task: Task, failure: Failure | None) -> Task:
    task = _amend(task, token_hash=None, failure=failure).but(stage=Stage.COLLECT, question=None)
    return task if task.halt or failure else task.but(state=State.VERIFYING)


def _verified(task: Task, receipt: Receipt) -> Task:
    unread = task.told > task.heard
    if receipt.verdict is Verdict.REJECTED and not task.halt:
        reason = "Rejected: " + "\n\n".join([*receipt.objections, *explain_failures(receipt.checks)])
        hopeless = any(check.cannot_start for check in receipt.checks)
        task = _conclude(task, Failure(reason=reason, retry=not hopeless))
        return task.but(state=State.QUEUED) if unread else task
    if receipt.verdict is Verdict.NO_CHANGE and task.spec.require_change and not unread:
        return _conclude(task, Failure(reason="The agent changed nothing, and this task requires a change."))
    wanted = task.spec.deliver or task.attempt.redelivered_from
    return (
        task.but(stage=Stage.DELIVER)
        if receipt.deliverable and wanted and not task.halt and not unread
        else _conclude(task)
    )


def _conclude(task: Task, failure: Failure | None = None) -> Task:
    """The attempt has nothing left to do: decides how the task goes on."""
    delivering, attempt, task = task.stage is Stage.DELIVER, task.attempt, task.but(stage=Stage.CLEAN)
    reason = failure and shorten(failure.reason, _LONGEST_REASON)
    if task.halt:
        return task.but(error=reason or task.error)
    if failure and failure.hold:
        hold = failure.hold.but(then_deliver=delivering)
        return task.but(state=State.WAITING, waiting_for=hold.waiting_for, hold=hold, times_held=task.times_held + 1)
    task = task.but(error=reason, feedback=reason, times_held=0)
    still_good = delivering and attempt.redelivered_from is State.COMPLETED and not attempt.times_outrun
    if not failure or still_good:
        return task.but(state=State.QUEUED if task.told > task.heard else State.COMPLETED, feedback=None)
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


def _amend(task: Task, **changes: object) -> Task:
    return task.but(current=task.attempt.but(**changes))


def _require(task: Task, allowed: bool, otherwise: str) -> None:
    if not allowed:
        raise Refusal(f"Task {task.alias} is {task.state}: {otherwise}.")
