"""The signals that Shiftboss sends to its workflows, each addressed to one of them.

A signal only tells a workflow what the store has decided. A verb arrives under its own name, so
that the workflow's history tells the story, and anything else arrives as `wake`.
"""

from typing import Any

from domain import workflow_ids, workflow_names
from domain.merging import commands as m
from domain.task import commands as c
from domain.task.model import Task
from domain.values import Value
from domain.workflow_names import WAKE_SIGNAL
from domain.workflow_types import PlanRef, QueueRef, RaceRef, RunRef, ScheduleRef, TaskRef, TurnRef

# Two of the senders that a verb can name.
AN_OPERATOR = "operator"
SHIFTBOSS = "shiftboss"  # nobody else asked for it

# A cut here can split a secret, which masking would then miss. That half is never shown, because
# the relay masks the message and then cuts it far shorter.
_KEPT_FOR_MASKING = 10_000


class AppliedVerb(Value):
    """The argument of a signal whose verb the store has already applied."""

    by: str
    message: str | None = None
    applied: bool = True


class Signal(Value):
    """A signal, and the workflow that it is for."""

    workflow_id: str
    name: str = WAKE_SIGNAL
    argument: AppliedVerb | None = None  # None for `wake`
    starts: bool = True  # if False, the signal is dropped unless the workflow is open

    def as_wake(self) -> "Signal":
        """Returns a signal to the same workflow that names no verb."""
        return self.but(name=WAKE_SIGNAL, argument=None)


def is_applied(*arguments: Any) -> bool:
    """Tells whether a signal's arguments say that the store has already applied its verb."""
    first = arguments[0] if arguments else None
    return isinstance(first, dict) and first.get("applied") is True


def message_in(argument: Any) -> str | None:
    """Returns the message of a verb that a person sent, as a text or under the key `message`."""
    message = argument.get("message") if isinstance(argument, dict) else argument
    return None if message is None else str(message)


def workflow_for(workflow_id: str) -> tuple[str, Value]:
    """Returns the type and the argument with which the workflow of this id is started."""
    prefix, _, name = workflow_id.partition("/")
    task = TaskRef(task_id=name)
    workflows: dict[str, tuple[str, Value]] = {
        "task": (workflow_names.TASK_WORKFLOW, task),
        "merge": (workflow_names.MERGE_WORKFLOW, task),
        "errand": (workflow_names.OPERATION_WORKFLOW, task),
        "forge": (workflow_names.FORGE_WORKFLOW, task),
        "pipeline": (workflow_names.PIPELINE_WORKFLOW, RunRef(run_id=name)),
        "race": (workflow_names.RACE_WORKFLOW, RaceRef(race_id=name)),
        "plan": (workflow_names.PLAN_WORKFLOW, PlanRef(plan_id=name)),
        "merges": (workflow_names.MERGE_QUEUE_WORKFLOW, QueueRef(workflow_id=workflow_id)),
        "schedule": (workflow_names.SCHEDULE_WORKFLOW, ScheduleRef(name=name.partition("/")[0])),
        "invocation": (workflow_names.INVOCATION_WORKFLOW, TurnRef(invocation=name)),
    }
    return workflows[prefix]


def operation_workflow_of(task: Task) -> str | None:
    """Returns the id of the workflow that does the task's merge or other operation, if any."""
    if task.merging:
        return workflow_ids.merge_workflow_id(task.id)
    if task.errand:
        return workflow_ids.operation_workflow_id(task.id)
    return None


def signals_for(before: Task, after: Task, command: c.Command, by: str) -> list[Signal]:
    """Returns the signals that tell a task's workflows of a command from outside."""
    signal = Signal(workflow_id=workflow_ids.task_workflow_id(after.id), starts=False)
    verb, message = verb_of(before, command)
    if verb:
        signal = signal.but(name=verb, argument=_applied_verb(by, message))

    signals = []
    has_new_state = after.state is not before.state
    if has_new_state or verb or _looks_different(before, after):
        # The workflow may have closed by now, and a needless new run would hide its history.
        signals.append(signal.but(starts=has_new_state))
    if verb and (stopped := operation_workflow_of(before)) and not after.is_busy:
        signals.append(signal.but(workflow_id=stopped))
    return signals


def start_of_operation(after: Task, command: c.Command, by: str) -> Signal | None:
    """Returns the signal that starts a merge or another operation, if the command asks for one."""
    workflow_id = operation_workflow_of(after)
    if not (workflow_id and isinstance(command, c.Merge | c.StartOperation)):
        return None
    verb, message = verb_of(after, command)
    argument = _applied_verb(by, message)
    return Signal(workflow_id=workflow_id, name=verb or WAKE_SIGNAL, argument=argument)


def _applied_verb(by: str, message: str | None) -> AppliedVerb:
    return AppliedVerb(by=by, message=message and message[:_KEPT_FOR_MASKING])


def verb_of(task: Task, command: c.Command) -> tuple[str | None, str | None]:
    """Returns the name and the message of the verb that a command stands for, if it is one."""
    match command:
        case c.Halt():
            return command.verb, command.reason
        case c.Delete() if not task.settled or task.is_busy:
            return "abort", "It was deleted."
        case c.Retry():
            return "retry", command.message
        case c.Reply():
            return "reply", command.message
        case c.Repair() | m.SendBack():
            return "repair", None  # its message can hold a CI log
        case c.Redeliver():
            return ("create-pr" if command.pull_request else "deliver"), None
        case c.Dismiss():
            return "dismiss", None
        case c.Merge() | m.Enqueue():
            return "merge", command.reason
        case c.StartOperation():
            return command.errand, None
        case c.Claimed() | c.MemberFinished():
            return ("complete" if command.claim.success else "fail"), command.claim.description
    return None, None


def _looks_different(before: Task, after: Task) -> bool:
    """Tells whether the Temporal UI should show the task differently, in the same state."""
    return (
        before.is_busy != after.is_busy
        or (before.open_entry is None) != (after.open_entry is None)
        or before.error != after.error
        or before.labels != after.labels
        or before.spec.title != after.spec.title
    )
