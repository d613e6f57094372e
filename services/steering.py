"""Steers a task: stop, interrupt, abort, retry, reply, deliver, dismiss, annotate or delete.

These verbs are done once they are stored. For those that wait for a worker, see `operations`.
"""

from collections.abc import Collection

from adapters.store.store import Store
from domain.task.commands import Command, from_verb
from domain.task.model import Task
from domain.task.states import State
from domain.workflow_types import VerbSignal
from services.principals import Principal, name_of, require_operator


async def steer(
    store: Store,
    principal: Principal,
    task: Task,
    command: Command,
    only_from: Collection[State] = (),
) -> Task:
    """Applies the command, and signals the task's workflow. The state machine may refuse it.

    With `only_from`, the command is also refused unless the task is in one of those states.
    """
    require_operator(principal)
    return await store.tasks.command(task.id, command, only_from, name_of(principal))


async def steer_by_signal(store: Store, principal: Principal, signal: VerbSignal) -> Task:
    """Applies a verb that the task's workflow got as a signal. A repeat changes nothing.

    The workflow is running this call, so it needs no waking.
    """
    require_operator(principal)
    message = signal.message
    if message:
        # Nothing has validated a signal's text, and PostgreSQL cannot store a NUL.
        message = message.replace("\0", "")
    command = from_verb(signal.verb, message)
    return await store.tasks.record(signal.task_id, command, key=signal.key)
