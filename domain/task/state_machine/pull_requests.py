"""What happens on the forge does to a task."""

from datetime import datetime

from domain.forge.model import Pull
from domain.task import commands as c
from domain.task.model import Claim, Stage, State, Task
from domain.task.state_machine.fleet import finish
from domain.task.state_machine.rules import require
from domain.task.state_machine.verbs import halt


def apply(
    task: Task,
    command: c.PullRequestChanged | c.Repair | c.NeedsPerson | c.Commented | c.MergeEnded,
    now: datetime,
) -> Task:
    match command:
        case c.PullRequestChanged():
            return _saw(task, command)
        case c.Repair():
            return _repair(task, command).but(
                retried_at=now if command.by_person else task.retried_at
            )
        case c.NeedsPerson():
            return task.but(repairs=task.repairs.but(stuck=command.reason))
        case c.Commented():
            return task.but(comment=(command.id, command.digest))
        case c.MergeEnded():
            require(task, task.merging == command.of, "that merge is over")
            task = task.but(
                merging=None,
                merged_commit=command.commit or task.merged_commit,
                merge_error=command.error,
            )
            return _merged(task.but(pull=command.pull or task.pull)) if command.commit else task


def _saw(task: Task, command: c.PullRequestChanged) -> Task:
    known, pull = task.pull, command.pull
    if known and known.number == pull.number:
        require(task, known.state != "merged" and known != pull, "that is no news")
    else:
        require(
            task,
            not task.open_pull and pull.state != "closed" and pull.number > task.merged_pull,
            "that is another pull request",
        )
    task = task.but(pull=pull)
    if pull.state == "merged":
        receipt = (
            task.receipt if task.receipt and task.receipt.commit == pull.head else command.receipt
        )
        return _merged(
            task.but(
                receipt=receipt, merged_commit=pull.merge_commit or pull.head, merge_error=None
            )
        )
    if known and known.state == pull.state:
        return task
    return _opened(task, pull, again=known is not None) if pull.state == "open" else _closed(task)


def _opened(task: Task, pull: Pull, again: bool) -> Task:
    if task.is_away and task.attempt.self_run and not task.halt and not again:
        claim = Claim(success=True, description=f"Opened {pull.url}")
        return finish(
            task, c.MemberFinished(attempt=task.attempt_number, claim=claim, for_review=True)
        )
    untouched = task.state is State.QUEUED and task.current is None
    resting = (
        task.settled
        and not task.merged_commit
        and task.state is (State.STOPPED if again else State.COMPLETED)
    )
    return task.but(state=State.IN_REVIEW, error=None) if untouched or resting else task


def _closed(task: Task) -> Task:
    if task.merging:
        task = task.but(merging=None, merge_error="The pull request was closed.")
    task = task.but(errand=None)
    return (
        task
        if task.state.ended
        else halt(task, c.Halt(verb="stop", reason="Its pull request was closed unmerged."))
    )


def _merged(task: Task) -> Task:
    """Whatever was under way is wound up."""
    verb = None if task.stage in (None, Stage.CLEAN) else task.halt or "stop"
    task = task.but(
        waiting_for=None, hold=None, error=None, merging=None, repairs=task.repairs.but(stuck=None)
    )
    return task.but(state=State.COMPLETED, halt=verb)


def _repair(task: Task, command: c.Repair) -> Task:
    ready = task.state is State.IN_REVIEW or (
        command.by_person and task.state is not State.COMPLETED
    )
    require(
        task,
        ready and task.settled and not task.is_busy and task.open_pull is not None,
        "it awaits no review",
    )
    repairs = task.repairs.but(
        rounds=task.repairs.rounds + 1,
        rounds_forgiven=task.repairs.rounds if command.by_person else task.repairs.rounds_forgiven,
        handled=(*task.repairs.handled, *command.handled),
        commit=command.commit,
        stuck=None,
    )
    member = task.attempt.claimant.member if task.current and task.attempt.claimant else None
    task = task.but(
        retries=0, earlier_retries=task.earlier_retries + task.retries, times_held=0, error=None
    )
    return task.but(state=State.QUEUED, repairs=repairs, reserved_for=member, told=task.told + 1)
