"""Works out whether a task needs a person, and what that person can do with it."""

from datetime import datetime
from typing import Literal

from domain.errors import Refusal
from domain.merging.commands import Enqueue
from domain.task import commands as c
from domain.task.model import Task
from domain.task.state_machine import apply
from domain.task.state_machine.merge_queue import why_not_automatic
from domain.task.states import State
from domain.text import first_line

# The groups of the task board. The most pressing comes first.
Shelf = Literal["question", "stuck", "warnings", "failed", "ready", "running", "queued", "done"]
Notice = Literal["question", "stuck", "ended"]

_LONGEST_NOTE = 300

# A sample command for each verb, to ask the state machine whether it would accept the verb.
_SAMPLE_COMMANDS: dict[str, c.Command] = {
    **{
        verb: c.from_verb(verb, "A message")
        for verb in ("reply", "retry", "stop", "interrupt", "abort", "deliver")
    },
    "merge": Enqueue(most_rounds=0),
    "verify": c.StartOperation(errand="verify"),
    "delete-branch": c.StartOperation(errand="delete-branch"),
    "create-pr": c.Redeliver(pull_request=True),
}


def shelf_of(task: Task) -> Shelf:
    """Returns the group of the task board in which a task is shown."""
    if not task.state.at_rest:
        if task.question:
            return "question"
        return "queued" if task.state in (State.WAITING, State.QUEUED) else "running"
    if entry := task.open_entry:
        return "stuck" if entry.needs_person else "running"
    if task.dismissed or task.merged_commit or task.merged_into or task.has_lost_its_race:
        return "done"
    if task.state in (State.FAILED, State.LOST) or task.merge_error or task.recheck_failure:
        return "failed"
    if task.state is State.IN_REVIEW and task.repairs.stuck:
        return "stuck"
    is_deliverable = task.receipt is not None and task.receipt.deliverable
    if task.state is State.IN_REVIEW or (task.state is State.COMPLETED and is_deliverable):
        return "warnings" if task.receipt and task.receipt.warnings else "ready"
    return "done"


def note_on(task: Task) -> str | None:
    """Returns the one line that says most about a task, or None if there is nothing to say."""
    note = _most_pressing_text(task)
    return None if note is None else first_line(note)[:_LONGEST_NOTE]


def _most_pressing_text(task: Task) -> str | None:
    if task.question:
        return task.question
    if task.state is State.IN_REVIEW and task.repairs.stuck:
        return task.repairs.stuck
    if task.waiting_for:
        return f"Waiting for {task.waiting_for}"
    if not task.state.at_rest:
        return None
    warnings = (*task.receipt.doubts, *task.receipt.notes) if task.receipt else ()
    failure = task.error or task.merge_error or task.recheck_failure
    return failure or merge_note(task) or next(iter(warnings), None)


def merge_note(task: Task) -> str | None:
    """Says what a task's merge waits for: its queue, its parent, or a person."""
    if entry := task.open_entry:
        return entry.reason or f"It is in the merge queue of `{entry.base}`."
    if task.merged_into and not task.merged_commit:
        return f"It went into its parent's branch `{task.merged_into}`, and lands only with that."
    if task.parent_trouble and task.settled:
        return f"It waits for its parent {task.parent_trouble}."
    concern = why_not_automatic(task)
    return concern and f"It is not merged by itself. {concern}"


def notice_of(before: Task, after: Task) -> Notice | None:
    """Returns the kind of notification that a change of a task calls for, if any."""
    if "quiet" in after.labels:
        return None
    if after.spec.plan_role in ("planner", "step"):
        return None  # its plan sends the notices
    if after.question and after.question != before.question:
        return "question"
    if after.deleted or after.has_lost_its_race:
        return None
    if after.repairs.stuck and not before.repairs.stuck:
        return "stuck"
    if after.open_entry:
        return None  # it is not over until it leaves the queue
    if before.open_entry:
        return "stuck" if after.merge_error else "ended"
    is_new_outcome = not before.settled or before.state is not after.state
    return "ended" if after.settled and is_new_outcome else None


def verbs_for(task: Task, has_forge: bool, now: datetime) -> list[str]:
    """Returns the verbs to offer: those that the state machine accepts and that do something."""
    is_published = task.receipt is not None and task.delivered_commit == task.receipt.commit
    is_unmerged = not (task.merged_commit or task.merging or task.open_entry)
    is_useful = {
        "merge": is_unmerged and bool(task.base and task.base.target),
        "deliver": not task.merged_commit and (not is_published or task.merge_error is not None),
        "delete-branch": task.delivered_commit is not None,
        "create-pr": has_forge and not task.open_pull,
        "interrupt": not task.state.at_rest,
        "abort": not task.settled,
    }
    verbs = [
        verb
        for verb, command in _SAMPLE_COMMANDS.items()
        if is_useful.get(verb, True) and _accepts(task, command, now)
    ]
    if task.settled and not task.is_busy and shelf_of(task) not in ("done", "running"):
        verbs.append("dismiss")
    return verbs


def _accepts(task: Task, command: c.Command, now: datetime) -> bool:
    try:
        apply(task, command, now)
    except Refusal:
        return False
    return True
