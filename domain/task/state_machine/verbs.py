"""What people's verbs, and the end of a wait, do to a task."""

from datetime import datetime

from domain.errors import BadInput, Refusal
from domain.receipts.receipt import Receipt
from domain.task import commands as c
from domain.task.model import Stage, State, Task
from domain.task.state_machine.rules import LONGEST_REASON, admitted, amend, require
from domain.text import shorten

_HALTED = {"interrupt": State.INTERRUPTED, "stop": State.STOPPED, "abort": State.ABORTED}


def mergeable(task: Task) -> Receipt:
    ready = task.settled and task.state in (State.COMPLETED, State.IN_REVIEW)
    require(task, ready, "only a task that is completed or in review can be merged")
    require(task, not (task.pull and task.merged_commit), "its pull request is merged already")
    if not (task.receipt and task.receipt.deliverable):
        raise Refusal(f"Task {task.alias} changed nothing, so there is nothing to merge.")
    return task.receipt


def apply(task: Task, command: c.Command, now: datetime) -> Task:
    if isinstance(command, c.Retry | c.Redeliver):
        require(task, not task.merging, "it is being merged. Wait for that, or `stop` it")
    if isinstance(command, c.Retry | c.Redeliver | c.Merge):
        require(
            task, not task.errand, f"its {task.errand} is under way. Wait for that, or `stop` it"
        )
    match command:
        case c.Halt():
            return halt(task, command)
        case c.Retry():
            return _retry(task, command, now)
        case c.Reply():
            if not command.message:
                raise BadInput("A reply needs a `message`.")
            require(
                task, not task.state.at_rest, "no agent is listening. Use `retry` with your message"
            )
            return task.but(told=task.told + 1)
        case c.Redeliver():
            return redeliver(task, command)
        case c.StopDelivering():
            return task.but(spec=task.spec.but(deliver=False))
        case c.Annotate():
            notes = task.notes.but(**command.notes.model_dump(exclude_none=True))
            return task.but(notes=notes, spec=task.spec.but(title=command.title or task.spec.title))
        case c.Dismiss():
            require(task, task.settled, "wait until it has ended")
            return task.but(dismissed=True)
        case c.Delete():
            task = task.but(merging=None, errand=None, deleted=True)
            is_over = task.state.ended and (task.settled or task.halt == "abort")
            return task if is_over else halt(task, c.Halt(verb="abort", reason="It was deleted."))
        case c.WaitOver():
            require(task, task.state is State.WAITING and task.stage is None, "it is not waiting")
            hold, task = task.hold, task.but(state=State.QUEUED, waiting_for=None, hold=None)
            return (
                task.but(state=State.VERIFYING, stage=Stage.DELIVER)
                if hold and hold.then_deliver
                else task
            )
        case c.DependencyFailed():
            require(
                task, task.state is State.WAITING and not task.hold, "it is not waiting for another"
            )
            return task.but(state=State.FAILED, waiting_for=None, error=command.reason)
        case c.Merge():
            return task.but(merging=mergeable(task).commit, merge_error=None)
    raise TypeError(command)


def halt(task: Task, command: c.Halt) -> Task:
    if task.merging:
        return task.but(merging=None, merge_error="The merge was stopped.")
    if task.errand:
        return task.but(errand=None, errand_error="It was stopped.")
    cuts_grace_short = command.verb == "abort" and task.halt != "abort" and not task.settled
    require(task, not task.state.ended or cuts_grace_short, f"there is nothing to {command.verb}")
    verb = None if task.stage is None else "abort" if task.halt == "abort" else command.verb
    if task.state is State.COMPLETED:  # merged under a running agent
        return task.but(halt=verb)
    reason = command.reason and shorten(command.reason, LONGEST_REASON)
    return task.but(
        state=_HALTED[command.verb], waiting_for=None, hold=None, halt=verb, error=reason
    )


def redeliver(task: Task, command: c.Redeliver) -> Task:
    require(task, task.settled, "wait until it has ended")
    require(task, not (task.pull and task.merged_commit), "its pull request is merged")
    accepted = task.receipt and (task.receipt.deliverable or task.state is State.IN_REVIEW)
    require(task, bool(accepted), "it has no accepted commit")
    if command.pull_request:
        require(task, not task.merged_commit, "it is merged")
        task = task.but(spec=task.spec.but(pull_request=True))
    if command.from_now_on:
        task = task.but(spec=task.spec.but(deliver=True))
    task = amend(
        task.but(halt=None, error=None, times_held=0), times_outrun=0, redelivered_from=task.state
    )
    return task.but(state=State.VERIFYING, stage=Stage.DELIVER)


def _retry(task: Task, command: c.Retry, now: datetime) -> Task:
    require(
        task,
        task.state.at_rest,
        "only a task that has ended or is in review can be retried. Use `reply` or `stop`",
    )
    require(task, task.state.ended or task.settled, "its work is still being checked")
    budgets = command.model_dump(include={"budget_usd", "budget_tokens"}, exclude_none=True)
    return admitted(
        task.but(
            spec=task.spec.but(recipe=command.recipe.over(task.spec.recipe), **budgets),
            retries=0,
            earlier_retries=task.earlier_retries + task.retries + 1,
            retried_at=now,
            repairs=task.repairs.but(rounds_forgiven=task.repairs.rounds, commit=None, stuck=None),
            times_held=0,
            error=None,
            told=task.told + bool(command.message),
        )
    )
