"""Where a task stands for the person who queued it: whether it needs them, and what they can do with it."""

from datetime import datetime
from typing import Literal

from domain.errors import Refusal
from domain.task import commands as c
from domain.task.model import State, Task
from domain.task.state_machine import apply

# The most pressing comes first.
Shelf = Literal["question", "stuck", "warnings", "failed", "ready", "running", "queued", "done"]
Notice = Literal["question", "stuck", "ended"]

_VERBS: dict[str, c.Command] = {
    **{
        verb: c.from_verb(verb, "A message")
        for verb in ("reply", "retry", "stop", "interrupt", "abort", "deliver")
    },
    "merge": c.Merge(),
    "verify": c.StartOperation(errand="verify"),
    "delete-branch": c.StartOperation(errand="delete-branch"),
    "create-pr": c.Redeliver(pull_request=True),
}


def shelf_of(task: Task) -> Shelf:
    if not task.state.at_rest:
        return (
            "question"
            if task.question
            else "queued"
            if task.state in (State.WAITING, State.QUEUED)
            else "running"
        )
    if task.dismissed or task.merged_commit or _is_an_also_ran(task):
        return "done"
    if task.state in (State.FAILED, State.LOST) or task.merge_error:
        return "failed"
    if task.state is State.IN_REVIEW and task.repairs.stuck:
        return "stuck"
    if task.state is State.IN_REVIEW or (
        task.state is State.COMPLETED and task.receipt and task.receipt.deliverable
    ):
        return "warnings" if task.receipt and task.receipt.warnings else "ready"
    return "done"


def note_on(task: Task) -> str | None:
    """The one line that says most about it."""
    waiting = task.waiting_for and f"Waiting for {task.waiting_for}"
    stuck = task.repairs.stuck if task.state is State.IN_REVIEW else None
    warning = next(iter(task.receipt.warnings), None) if task.receipt else None
    said = (
        task.question
        or stuck
        or waiting
        or (task.error or task.merge_error or warning if task.state.at_rest else None)
    )
    return said and said.strip().partition("\n")[0][:300]


def notice_of(before: Task, after: Task) -> Notice | None:
    """What people are told of this change, if anything."""
    if "quiet" in after.labels:
        return None
    if after.question and after.question != before.question:
        return "question"
    if after.deleted or _is_an_also_ran(after):
        return None
    if after.repairs.stuck and not before.repairs.stuck:
        return "stuck"
    is_news = not before.settled or before.state is not after.state
    return "ended" if after.settled and is_news else None


def verbs_for(task: Task, has_forge: bool, now: datetime) -> list[str]:
    """Those that the state machine would take, less those that would do nothing."""
    is_published = task.receipt is not None and task.delivered_commit == task.receipt.commit
    of_use = {
        "merge": not task.merged_commit
        and not task.merging
        and bool(task.base and task.base.branch),
        "deliver": not task.merged_commit and (not is_published or task.merge_error is not None),
        "delete-branch": task.delivered_commit is not None,
        "create-pr": has_forge and not task.open_pull,
        "interrupt": not task.state.at_rest,
        "abort": not task.settled,
    }
    verbs = [
        verb
        for verb, command in _VERBS.items()
        if of_use.get(verb, True) and _takes(task, command, now)
    ]
    return verbs + ["dismiss"] * (task.settled and not task.is_busy and shelf_of(task) != "done")


def _takes(task: Task, command: c.Command, now: datetime) -> bool:
    try:
        apply(task, command, now)
    except Refusal:
        return False
    return True


def _is_an_also_ran(task: Task) -> bool:
    return task.spec.race is not None and not task.spec.deliver
