"""The rules by which a task joins a merge queue, is repaired, and leaves it."""

from datetime import datetime

from domain.errors import Refusal
from domain.merging import commands as m
from domain.merging.concerns import concerns_about
from domain.merging.entry import QueueEntry
from domain.task import commands as c
from domain.task.model import Task
from domain.task.state_machine.merges import with_merge
from domain.task.state_machine.pull_requests import completed_by_merge, sent_to_its_agent
from domain.task.state_machine.rebasing import carry_over
from domain.task.state_machine.rules import LONGEST_REASON, require
from domain.task.state_machine.verbs import mergeable
from domain.text import shorten


def apply(task: Task, command: m.Enqueue | m.Dequeue | m.QueueReport, now: datetime) -> Task:
    """Returns the task after a request to its merge queue, or a report from that."""
    if isinstance(command, m.Enqueue):
        return _join(task, command.most_rounds, now)
    if isinstance(command, m.LandingChanged):
        require(task, bool(task.merging or task.open_entry), "it is not being merged")
        return task.but(landing=command.landing)
    entry = task.open_entry
    if entry is None:
        raise Refusal(f"Task {task.alias} is not in a merge queue.")
    match command:
        case m.Dequeue():
            require(task, not task.landing, "it is landing at this moment")
            # Otherwise it would join again by itself, once a repair that is under way has ended.
            task = task.but(spec=task.spec.but(auto_merge=False))
            return _withdrawn(task, "It was taken out of the queue.", now)
        case m.EntryChanged() if command.state == "ejected":
            return _ejected(task, command.reason or "", now)
        case m.EntryChanged():
            reason = command.reason and shorten(command.reason, LONGEST_REASON)
            entry = entry.but(state=command.state, reason=reason)
            entry = entry.but(waits_for=command.waits_for, red_base=command.red_base)
            return task.but(entry=entry, landing=None)
        case m.SendBack():
            require(task, task.is_accepted and not task.is_busy, "it is not at rest")
            reason = shorten(command.reason, LONGEST_REASON)
            entry = entry.but(state="repairing", reason=reason, rounds=entry.rounds + 1)
            entry = entry.but(repaired_for=reason, first_summary=task.summary_of_work)
            entry = entry.but(broke_checks_of=(*entry.broke_checks_of, *command.broke_checks_of))
            return sent_to_its_agent(task.but(entry=entry, next_base=command.base))
        case m.CatchUp():
            entry = entry.but(state="queued", reason=command.reason, waits_for=None)
            task = task.but(entry=entry.but(goes_alone=True), next_base=command.base, landing=None)
            return carry_over(task)
        case m.Landed():
            task = task.but(pull=command.pull or task.pull)
            task = completed_by_merge(with_merge(task, command.commit, entry.base))
            return _left(task, entry.but(state="merged", reason=command.reason), now)
    raise TypeError(command)


def follow(before: Task, task: Task, command: c.Command, now: datetime) -> Task:
    """Keeps a task's entry in step with whatever else has just happened to the task."""
    has_settled = task.settled and not before.settled
    entry = task.open_entry
    if entry is None and isinstance(command, c.MergeEnded) and command.needs_queue:
        return _join(task, 0, now)
    if entry is None:
        is_automatic = has_settled and _may_join(task)
        return _join(task, task.spec.repair_rounds, now) if is_automatic else task
    if task.merged_commit:
        return _left(task, entry.but(state="merged", reason=None), now)
    if task.merged_into:
        return _ejected(task, f"It was merged into `{task.merged_into}`, and lands with that.", now)
    if isinstance(command, c.Retry | c.Halt | c.Delete):
        what = "retried" if isinstance(command, c.Retry) else "stopped"
        return _withdrawn(task, f"It was {what}, which took it out of the queue.", now)
    if isinstance(command, c.StopDelivering) and task.spec.race and not task.landing:
        return _withdrawn(task, "It is no longer the winner of its race.", now)
    if isinstance(command, c.Repair):
        reason = "Its pull request went back to its agent."
        return task.but(entry=entry.but(state="repairing", reason=reason, waits_for=None))
    if has_settled or (task.settled and not task.is_accepted):
        return _rejoin(task, entry, now)
    return task


def why_not_automatic(task: Task) -> str | None:
    """Says why an accepted task with `auto_merge` waits for a person."""
    if not (task.spec.auto_merge and task.is_accepted and task.receipt and task.receipt.files):
        return None
    if task.merged_into or task.open_entry:
        return None
    return next(iter(concerns_about(task.receipt)), None)


def _may_join(task: Task) -> bool:
    """Tells whether a task joins by itself. A child does once its parent has landed."""
    if not (task.spec.auto_merge and task.is_accepted and task.receipt and task.base):
        return False
    is_held_back = task.has_lost_its_race or task.attempt.for_review or task.is_busy
    is_on_a_branch = task.base.branch and not (task.base.stack or task.next_base)
    is_open = not (task.merged_into or is_held_back)
    return bool(is_on_a_branch) and is_open and not concerns_about(task.receipt)


def _join(task: Task, most_rounds: int, now: datetime) -> Task:
    """Adds a task to its merge queue, if it is accepted or is only moving to a new base.

    If the task is in the queue already, a wait for its base or its parent is cleared.
    """
    if entry := task.open_entry:
        entry = entry.but(most_rounds=most_rounds)
        if entry.needs_person:
            entry = entry.but(waits_for=None, red_base=None, reason=None)
        return task.but(entry=entry)
    concerns = task.attempt.carried_concerns if task.is_being_carried else None
    if concerns is None:
        concerns = concerns_about(mergeable(task))
    require(task, not task.is_busy, f"its {task.errand or 'merge'} is under way")
    base = task.base
    if not (base and base.target):
        raise Refusal(
            f"The base of task {task.alias} is not a branch. "
            f"Merge it where you want it: git merge {task.branch}"
        )
    is_half_off_its_stack = base.stack is not None and not task.spec.stack_on
    require(task, not is_half_off_its_stack, "it still has its former parent's work. Retry it")
    if task.settled and not task.follows_its_parent:
        task = task.but(next_base=None)  # of a repair that was stopped
    entry = QueueEntry(base=base.target, joined_at=now, accepted=concerns, most_rounds=most_rounds)
    return task.but(entry=entry, merge_error=None, dismissed=False)


def _rejoin(task: Task, entry: QueueEntry, now: datetime) -> Task:
    """Queues a task again after it was repaired or carried over, if it is still good to land."""
    was_repaired = entry.state == "repairing"
    cause = f"{entry.reason}\n" if was_repaired else ""
    if not (task.is_accepted and task.receipt):
        outcome = f"Round {entry.rounds} of its repair" if was_repaired and entry.rounds else "It"
        return _ejected(task, f"{cause}{outcome} ended as {task.state}. {task.error or ''}", now)
    if not task.receipt.deliverable:
        return _ejected(task, f"{cause}None of its change is left to merge.", now)
    if task.base and task.base.target != entry.base:
        advice = f"To land it there: shiftboss merge {task.alias}"
        return _ejected(task, f"Its parent has taken it to another base. {advice}", now)
    if new := [one for one in concerns_about(task.receipt) if one not in entry.accepted]:
        advice = f"Read it, and to land it anyway: shiftboss merge {task.alias}"
        return _ejected(task, f"It has a new doubt since it was queued. {new[0]} {advice}", now)
    entry = entry.but(state="queued", reason=None, waits_for=None)
    return task.but(entry=entry)


def _ejected(task: Task, reason: str, now: datetime) -> Task:
    """Takes the task out of its queue, and records that as a failed merge."""
    reason = shorten(reason.strip(), LONGEST_REASON)
    return _withdrawn(task, reason, now).but(merge_error=reason)


def _withdrawn(task: Task, reason: str, now: datetime) -> Task:
    """Takes the task out of its queue unmerged, with no error on the task."""
    assert task.entry is not None
    return _left(task, task.entry.but(state="ejected", reason=reason), now)


def _left(task: Task, entry: QueueEntry, now: datetime) -> Task:
    """Closes the task's entry, whether it was merged or not."""
    if task.settled and not task.follows_its_parent:
        task = task.but(next_base=None)  # a later repair starts from a newer base
    return task.but(entry=entry.but(ended_at=now, waits_for=None), landing=None)
