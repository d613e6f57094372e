"""An entry of the audit trail, and the names that it gives to senders and commands."""

from datetime import datetime
from typing import Literal

from domain.access.names import ADMIN
from domain.merging.commands import Dequeue
from domain.signals import AN_OPERATOR, SHIFTBOSS, verb_of
from domain.task import commands as c
from domain.task.model import Task
from domain.values import Value

Outcome = Literal["ok", "refused"]

_PARENTS = ("race/", "plan/", "pipeline/")  # the senders that steer their own tasks


class AuditEntry(Value):
    """One change that someone made, or one request that was refused."""

    at: datetime
    by: str
    action: str
    target: str
    outcome: Outcome
    detail: str | None = None  # the reason for a refusal or a merge, or what a key allows


def audited_name(sender: str) -> str | None:
    """Returns the trail's name for a verb's sender, or None for Shiftboss and its agents."""
    if sender in (SHIFTBOSS, "agent") or sender.startswith(_PARENTS):
        return None
    return ADMIN if sender == AN_OPERATOR else sender


def action_of(task: Task, command: c.Command) -> str:
    """Returns the verb that a command stands for."""
    match command:
        case c.Delete():
            return "delete"
        case c.Annotate():
            return "annotate"
        case Dequeue():
            return "dequeue"
    return verb_of(task, command)[0] or command.kind
