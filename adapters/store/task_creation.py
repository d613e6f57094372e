"""Adds a new task to the store, after checking its key, its names and its dependencies."""

from dataclasses import dataclass
from datetime import UTC, datetime

from sqlalchemy import Connection, func, select

from adapters.store import schema, task_rows
from adapters.store.schema import tasks
from adapters.store.transaction import Transaction
from domain.errors import BadInput, Overloaded, Refusal
from domain.task.model import Task

_COUNT_OPEN = select(func.sum(schema.tally.c.tasks)).where(
    schema.tally.c.state.in_(task_rows.OPEN_STATES)
)


@dataclass(frozen=True)
class IdempotencyKey:
    """An idempotency key, and a hash of the request that it came with."""

    key: str
    request_hash: str


def add_task(
    transaction: Transaction,
    task: Task,
    prompt: str,
    most_open: int,
    once: IdempotencyKey | None = None,
) -> Task:
    """Adds a task and its prompt, and queues the signal that starts its workflow.

    A repeat of an idempotency key returns the first task. Raises if the id is taken, if `most_open`
    tasks are open, or if a dependency does not exist.
    """
    connection = transaction.connection
    if once and (earlier := _created_earlier(connection, once)):
        return earlier
    for name in {task.id, task.alias}:
        if existing := task_rows.find(connection, name):
            problem = (
                "was deleted, and its id is not used again"
                if existing.deleted
                else "exists already"
            )
            raise Refusal(f"A task `{name}` {problem}. Choose another id, or give none.")
    _check_open_limit(connection, most_open)
    needed = tuple(dict.fromkeys(_dependency_id(connection, name) for name in task.spec.depends_on))
    # The time is read under the write lock, so that the order of creation is the order of commits.
    now = datetime.now(UTC)
    created = task.but(spec=task.spec.but(depends_on=needed), created_at=now, updated_at=now)
    key = once.key if once else None
    request_hash = once.request_hash if once else None
    task_rows.add(connection, created, key, request_hash)
    task_rows.add_message(connection, created, prompt)
    transaction.to_wake.add(created.id)
    transaction.changed[created.id] = created
    if created.spec.issue:
        transaction.for_forge.add(created.id)
    return created


def _created_earlier(connection: Connection, idempotency: IdempotencyKey) -> Task | None:
    """Returns the task that this key created, if any. Raises if the key cannot be used again."""
    query = select(tasks.c.request_hash, tasks.c.document).where(
        tasks.c.idempotency_key == idempotency.key
    )
    earlier = connection.execute(query).first()
    if not earlier:
        return None
    if earlier.request_hash != idempotency.request_hash:
        raise BadInput("This Idempotency-Key was used with a different request. Send a new key.")
    task = Task.model_validate_json(earlier.document)
    if task.deleted:
        raise Refusal("The task that this Idempotency-Key made has been deleted. Send a new key.")
    return task


def _check_open_limit(connection: Connection, most_open: int) -> None:
    if (connection.scalar(_COUNT_OPEN) or 0) >= most_open:
        raise Overloaded(
            f"{most_open} tasks are open, which is the limit (`limits.open_tasks`). Try later."
        )


def _dependency_id(connection: Connection, name: str) -> str:
    if (task := task_rows.find(connection, name)) and not task.deleted:
        return task.id
    raise BadInput(
        f"The dependency `{name}` does not exist. Create it first: that order rules out a cycle."
    )
