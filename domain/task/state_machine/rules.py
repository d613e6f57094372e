"""What the parts of the state machine share."""

from domain.errors import Refusal
from domain.task.model import State, Task

LONGEST_REASON = 16_000


def admitted(task: Task) -> Task:
    """The task at the start of its way, new or retried."""
    if task.spec.depends_on:
        return task.but(state=State.WAITING, waiting_for="dependencies")
    return task.but(state=State.QUEUED)


def amend(task: Task, **changes: object) -> Task:
    return task.but(current=task.attempt.but(**changes))


def require(task: Task, allowed: bool, otherwise: str) -> None:
    if not allowed:
        raise Refusal(f"Task {task.alias} is {task.state}: {otherwise}.")
