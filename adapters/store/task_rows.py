"""Reads and writes a task's row, and the rows that belong to it.

Statements are built once, because building one costs more than running it.
"""

import functools
import secrets
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from sqlalchemy import Connection, Table, bindparam, case, delete, insert, or_, select, update

from adapters.store import attachments, schema
from adapters.store.saved_answers import answers_of
from adapters.store.schema import tasks
from adapters.store.thread import add_entries_to_all, conversation_of
from domain.errors import BadInput, NotFound
from domain.fleet import Lane
from domain.signals import operation_workflow_of
from domain.task.attention import notice_of, shelf_of
from domain.task.masking import SecretsOf, no_secrets
from domain.task.model import Task
from domain.task.spec import Spec
from domain.task.states import State
from domain.task.thread import entry
from domain.text import hide, plain, shorten
from domain.values import Value
from domain.workflow_ids import merge_queue_of

V = TypeVar("V", bound=Value)

OPEN_STATES = [state.value for state in State if not state.ended]

# These take the place of a state in the `state` column, which keeps a task out of every list.
DELETED = "deleted"
ERASED = "erased"

_SHORTEST_PREFIX = 3

# Moves one task in the tally from the state `was` to the state `now`.
_RECOUNT = (
    update(schema.tally)
    .where(or_(schema.tally.c.state == bindparam("was"), schema.tally.c.state == bindparam("now")))
    .values(
        tasks=schema.tally.c.tasks + case((schema.tally.c.state == bindparam("now"), 1), else_=-1)
    )
)
_COUNT_NEW = (
    update(schema.tally)
    .where(schema.tally.c.state == bindparam("now"))
    .values(tasks=schema.tally.c.tasks + bindparam("more"))
)
BY_NAME = select(tasks.c.document).where(
    or_(tasks.c.id == bindparam("key"), tasks.c.alias == bindparam("key"))
)
BY_TOKEN = select(tasks.c.document).where(tasks.c.token_hash == bindparam("key"))
_UPDATE = update(tasks).where(tasks.c.id == bindparam("task_id"))
_INSERT_TASK = insert(tasks)
_INSERT_EVENT = insert(schema.events)
_INSERT_MESSAGE = insert(schema.messages)


@functools.lru_cache(maxsize=32)
def parse(document: str) -> Task:
    """Returns the task in a stored document.

    The result is cached: a task is immutable, and is read many times for each time that it changes.
    """
    return Task.model_validate_json(document)


def find(connection: Connection, name: str) -> Task | None:
    """Returns the task with this id or alias, or None."""
    document = connection.scalar(BY_NAME, {"key": name}) if name.isprintable() else None
    return parse(document) if document else None


def load(connection: Connection, name: str) -> Task:
    """Returns the task with this id or alias, or raises NotFound."""
    if task := find(connection, name):
        return task
    raise no_such_task(name)


def find_by_prefix(
    connection: Connection, prefix: str, repos: Collection[str] | None = None
) -> Task | None:
    """Returns the task whose alias or id starts with the prefix. Raises BadInput if several do.

    With `repos`, only the tasks of those repos count.
    """
    if len(prefix) < _SHORTEST_PREFIX or not prefix.isprintable():
        return None
    starts = or_(
        *(column.startswith(prefix, autoescape=True) for column in (tasks.c.alias, tasks.c.id))
    )
    query = select(tasks.c.id).where(starts, tasks.c.shelf.is_not(None)).limit(6)
    if repos is not None:
        query = query.where(tasks.c.repo.in_(repos))
    names = connection.scalars(query).all()
    if len(names) > 1:
        listed = ", ".join(names[:5])
        if len(names) > 5:
            listed += ", …"
        raise BadInput(f"`{prefix}` could be any of {listed}. Give more of it.")
    return load(connection, names[0]) if names else None


def not_at_work(connection: Connection, task_ids: Sequence[str]) -> dict[str, Task]:
    """Returns those of these tasks that are at rest or need a person, without reading the rest."""
    has_paused = or_(tasks.c.shelf.is_(None), tasks.c.shelf.not_in(("running", "queued")))
    query = select(tasks.c.document).where(tasks.c.id.in_(task_ids), has_paused)
    return {task.id: task for task in map(parse, connection.scalars(query))}


def unused_alias(connection: Connection) -> str:
    """Returns a random alias that no task has."""
    while True:
        alias = secrets.token_hex(4)
        if not find(connection, alias):
            return alias


def no_such_task(name: str) -> NotFound:
    """Returns the error for a name that no task has."""
    return NotFound(f"There is no task `{shorten(plain(name), 200)}`. `shiftboss ls` lists them.")


def add(
    connection: Connection, task: Task, idempotency_key: str | None, request_hash: str | None
) -> None:
    """Inserts a new task with its labels, its dependencies and its first event."""
    add_all(connection, [task], idempotency_key, request_hash)


def add_all(
    connection: Connection,
    new: Sequence[Task],
    idempotency_key: str | None = None,
    request_hash: str | None = None,
) -> None:
    """Does what `add` does for several tasks, with one statement for each table."""
    idempotency = {"idempotency_key": idempotency_key, "request_hash": request_hash}
    rows = [_fixed_columns(task) | idempotency | _columns(task) for task in new]
    connection.execute(_INSERT_TASK, rows)
    by_state = Counter(task.state for task in new)
    connection.execute(_COUNT_NEW, [{"now": now, "more": more} for now, more in by_state.items()])
    _add_labels(connection, *new)
    edges = [{"task_id": task.id, "needs": one} for task in new for one in task.spec.depends_on]
    if edges:
        connection.execute(insert(schema.dependencies), edges)
    connection.execute(_INSERT_EVENT, [_event(task, None, "Created", None) for task in new])


def save(connection: Connection, before: Task, task: Task, kind: str, key: str | None) -> None:
    """Saves a changed task, and adds an event of this kind, with an optional idempotency key."""
    # Once a task has ended, how its workflow closes no longer matters.
    release = {"run_id": None} if task.state.ended else {}
    connection.execute(_UPDATE, {"task_id": task.id} | _columns(task) | release)
    if _listed_as(before) != _listed_as(task):
        connection.execute(_RECOUNT, {"was": _listed_as(before), "now": _listed_as(task)})
    if before.labels != task.labels:
        connection.execute(delete(schema.labels).filter_by(task_id=task.id))
        _add_labels(connection, task)
    connection.execute(_INSERT_EVENT, _event(task, before, kind, key))


def erase(connection: Connection, task: Task) -> None:
    """Erases all that was said in a deleted task. The task's spending still counts."""
    retained = {
        name: getattr(task, name)
        for name in ("id", "alias", "created_at", "updated_at", "version", "state")
    }
    spec = Spec(title="", agent=task.spec.agent, repo=task.spec.address, address=task.spec.address)
    blank = Task(**retained, branch="", spec=spec, deleted=True)
    values = {"task_id": task.id, "state": ERASED, "document": blank.model_dump_json()}
    if connection.execute(_UPDATE.where(tasks.c.state == DELETED), values).rowcount:
        connection.execute(_RECOUNT, {"was": DELETED, "now": ERASED})
    for table in (schema.thread, schema.messages, schema.labels):
        connection.execute(delete(table).filter_by(task_id=task.id))
    attachments.release(connection, attachments.TASK_OWNER + task.id)
    for conversation in (conversation_of(task), answers_of(task)):
        connection.execute(delete(schema.conversation_items).filter_by(conversation=conversation))


def newest(
    connection: Connection,
    table: Table,
    model: type[V],
    limit: int,
    before: int | None,
    wanted: Callable[[V], bool] = lambda _: True,
) -> tuple[list[V], int | None]:
    """Returns a page of any table of documents, newest first, and the next page's cursor."""
    found: list[tuple[int, V]] = []
    newest_first = select(table).order_by(table.c.seq.desc()).limit(limit + 1)
    while len(found) <= limit:
        rows = connection.execute(newest_first.where(table.c.seq < (before or 2**62))).all()
        values = ((row.seq, model.model_validate_json(row.document)) for row in rows)
        found += [(seq, value) for seq, value in values if wanted(value)]
        if len(rows) <= limit:
            break
        before = rows[-1].seq
    cursor = found[limit - 1][0] if len(found) > limit else None
    return [value for _, value in found[:limit]], cursor


def microseconds(moment: datetime) -> int:
    """Returns a time as whole microseconds since the Unix epoch."""
    return (moment - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)


def set_workflow_run(connection: Connection, task: Task, run_id: str) -> None:
    """Records which workflow run is driving the task."""
    connection.execute(_UPDATE, {"task_id": task.id, "run_id": run_id})


def note_operation(connection: Connection, name: str) -> None:
    """Copies the workflow of a task's operation from its document to its column."""
    operation = operation_workflow_of(load(connection, name))
    connection.execute(_UPDATE, {"task_id": name, "operation": operation})


def add_message(
    connection: Connection,
    task: Task,
    text: str,
    secrets_of: SecretsOf = no_secrets,
    by: str | None = None,
) -> None:
    """Stores the task's latest message, and copies it into the task's thread, masked."""
    add_messages(connection, [(task, text)], secrets_of, by)


def add_messages(
    connection: Connection,
    messages: Sequence[tuple[Task, str]],
    secrets_of: SecretsOf,
    by: str | None = None,
) -> None:
    """Does what `add_message` does for several tasks, with one statement for each table.

    A prompt counts as written by its task's owner.
    """
    rows = [
        {"task_id": task.id, "number": task.told, "at": task.updated_at.timestamp(), "text": text}
        for task, text in messages
    ]
    connection.execute(_INSERT_MESSAGE, rows)
    entries = []
    for task, text in messages:
        said = entry("user", hide(text, secrets_of(task.spec)))
        author = by if task.told else task.spec.owner
        entries.append((task, f"message/{task.told}", said.but(by=author)))
    add_entries_to_all(connection, entries)


def _listed_as(task: Task) -> str:
    """Returns the value for the task's `state` column."""
    return DELETED if task.deleted else task.state


def _add_labels(connection: Connection, *labelled: Task) -> None:
    rows = [{"task_id": task.id, "label": label} for task in labelled for label in task.labels]
    if rows:
        connection.execute(insert(schema.labels), rows)


def _fixed_columns(task: Task) -> dict[str, Any]:
    created = microseconds(task.created_at)
    names = {"id": task.id, "alias": task.alias, "owner": task.spec.owner}
    return names | {"rank": task.spec.rank, "created": created}


def _columns(task: Task) -> dict[str, Any]:
    """Returns the columns that can change: the document, and the copies that queries use."""
    token_hash = task.current.token_hash if task.current else None
    lane = Lane.of(task)
    words = " ".join([task.alias, task.id, task.spec.title, *task.labels]).casefold()
    came_from_forge = bool(task.spec.issue or task.spec.pull_request)
    on_forge = bool(task.open_pull) or (came_from_forge and not task.state.ended)
    left_at = task.merged_at or (task.entry and task.entry.ended_at)
    return {
        "agent": task.spec.agent,
        "repo": task.spec.repo_id,
        "branch": None if task.deleted else task.branch,
        "lane": lane.key if lane else None,
        "on_forge": on_forge and not task.deleted,
        "shelf": None if task.deleted else shelf_of(task),
        "words": "" if task.deleted else words[:500],
        "duration": task.milliseconds or 0,
        "state": _listed_as(task),
        "stage": task.stage,
        "operation": operation_workflow_of(task),
        "stack_on": task.spec.stack_on if task.follows_its_parent else None,
        "merge_queue": merge_queue_of(task),
        "queued_at": task.open_entry.joined_at.timestamp() if task.open_entry else None,
        "left_queue_at": left_at.timestamp() if left_at and not task.deleted else None,
        "token_hash": token_hash,
        "document": task.model_dump_json(),
    }


def _event(task: Task, before: Task | None, kind: str, key: str | None) -> dict[str, Any]:
    return {
        "task_id": task.id,
        "at": task.updated_at.timestamp(),
        "kind": kind,
        "key": key,
        "was": before.state if before else None,
        "notice": notice_of(before, task) if before else None,
        "state": task.state,
        "stage": task.stage,
        "attempt": task.attempt_number,
        "log_size": task.log_size,
    }
