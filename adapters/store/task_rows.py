"""Reads and writes a task's row. Statements are built once, because that costs more than running them."""

import functools
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from sqlalchemy import Connection, Table, bindparam, case, delete, insert, or_, select, update

from adapters.store import schema
from adapters.store.saved_answers import answers_of
from adapters.store.schema import tasks
from adapters.store.thread import add_entries, conversation_of
from domain.errors import BadInput, NotFound
from domain.fleet import Lane
from domain.task.attention import notice_of, shelf_of
from domain.task.model import Spec, State, Task
from domain.task.thread import entry
from domain.text import plain, shorten
from domain.values import Value

V = TypeVar("V", bound=Value)

OPEN_STATES = [state.value for state in State if not state.ended]

DELETED, ERASED = (
    "deleted",
    "erased",
)  # these stand in the `state` column, and so keep a task out of every list

_SHORTEST_PREFIX = 3

_RECOUNT = (
    update(schema.tally)
    .where(or_(schema.tally.c.state == bindparam("was"), schema.tally.c.state == bindparam("now")))
    .values(
        tasks=schema.tally.c.tasks + case((schema.tally.c.state == bindparam("now"), 1), else_=-1)
    )
)
_BY_NAME = select(tasks.c.document).where(
    or_(tasks.c.id == bindparam("name"), tasks.c.alias == bindparam("name"))
)
_UPDATE = update(tasks).where(tasks.c.id == bindparam("task_id"))
_INSERT_TASK, _INSERT_EVENT, _INSERT_MESSAGE = (
    insert(tasks),
    insert(schema.events),
    insert(schema.messages),
)


@functools.lru_cache(maxsize=32)
def parse(document: str) -> Task:
    """A task is read many times for each time that it changes, and is immutable."""
    return Task.model_validate_json(document)


def find(connection: Connection, name: str) -> Task | None:
    """By id or alias."""
    document = connection.scalar(_BY_NAME, {"name": name}) if name.isprintable() else None
    return parse(document) if document else None


def load(connection: Connection, name: str) -> Task:
    if task := find(connection, name):
        return task
    raise no_such_task(name)


def find_by_prefix(connection: Connection, prefix: str) -> Task | None:
    """Of an alias, or of an id."""
    if len(prefix) < _SHORTEST_PREFIX or not prefix.isprintable():
        return None
    starts = or_(
        *(column.startswith(prefix, autoescape=True) for column in (tasks.c.alias, tasks.c.id))
    )
    names = connection.scalars(
        select(tasks.c.id).where(starts, tasks.c.shelf.is_not(None)).limit(6)
    ).all()
    if len(names) > 1:
        raise BadInput(
            f"`{prefix}` could be any of {', '.join(names[:5])}{', …' * (len(names) > 5)}. Give more of it."
        )
    return load(connection, names[0]) if names else None


def no_such_task(name: str) -> NotFound:
    return NotFound(f"There is no task `{shorten(plain(name), 200)}`. `shiftboss ls` lists them.")


def add(
    connection: Connection, task: Task, idempotency_key: str | None, request_hash: str | None
) -> None:
    fixed = {
        "id": task.id,
        "alias": task.alias,
        "rank": task.spec.rank,
        "created": microseconds(task.created_at),
    }
    once = {"idempotency_key": idempotency_key, "request_hash": request_hash}
    connection.execute(_INSERT_TASK, fixed | once | _columns(task))
    connection.execute(_RECOUNT, {"was": "", "now": task.state})
    _add_labels(connection, task)
    if task.spec.depends_on:
        edges = [{"task_id": task.id, "needs": needed} for needed in task.spec.depends_on]
        connection.execute(insert(schema.dependencies), edges)
    _add_event(connection, task, None, "Created", None)


def save(connection: Connection, before: Task, task: Task, kind: str, key: str | None) -> None:
    # Once a task has ended, how its workflow closes no longer matters.
    release = {"run_id": None} if task.state.ended else {}
    connection.execute(_UPDATE, {"task_id": task.id} | _columns(task) | release)
    if _listed_as(before) != _listed_as(task):
        connection.execute(_RECOUNT, {"was": _listed_as(before), "now": _listed_as(task)})
    if before.labels != task.labels:
        connection.execute(delete(schema.labels).filter_by(task_id=task.id))
        _add_labels(connection, task)
    _add_event(connection, task, before, kind, key)


def erase(connection: Connection, task: Task) -> None:
    """All that was said in a deleted task. What it spent still counts."""
    facts = {
        name: getattr(task, name)
        for name in ("id", "alias", "created_at", "updated_at", "version", "state")
    }
    spec = Spec(title="", agent=task.spec.agent, repo=task.spec.address, address=task.spec.address)
    blank = {
        "task_id": task.id,
        "state": ERASED,
        "document": Task(**facts, branch="", spec=spec, deleted=True).model_dump_json(),
    }
    if connection.execute(_UPDATE.where(tasks.c.state == DELETED), blank).rowcount:
        connection.execute(_RECOUNT, {"was": DELETED, "now": ERASED})
    for table in (schema.thread, schema.messages, schema.labels):
        connection.execute(delete(table).filter_by(task_id=task.id))
    for conversation in (conversation_of(task), answers_of(task)):
        connection.execute(delete(schema.conversation_items).filter_by(conversation=conversation))


def newest(
    connection: Connection, table: Table, model: type[V], limit: int, before: int | None
) -> tuple[list[V], int | None]:
    """A page of a table of documents, and the cursor of the next."""
    query = (
        select(table)
        .where(table.c.seq < (before or 2**62))
        .order_by(table.c.seq.desc())
        .limit(limit + 1)
    )
    found = connection.execute(query).all()
    cursor = found[limit - 1].seq if len(found) > limit else None
    return [model.model_validate_json(row.document) for row in found[:limit]], cursor


def microseconds(moment: datetime) -> int:
    return (moment - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)


def set_run(connection: Connection, task: Task, run_id: str) -> None:
    connection.execute(_UPDATE, {"task_id": task.id, "run_id": run_id})


def add_message(connection: Connection, task: Task, text: str) -> None:
    message = {
        "task_id": task.id,
        "number": task.told,
        "at": task.updated_at.timestamp(),
        "text": text,
    }
    connection.execute(_INSERT_MESSAGE, message)
    add_entries(connection, task, {f"message/{task.told}": entry("user", text)})


def _listed_as(task: Task) -> str:
    return DELETED if task.deleted else task.state


def _add_labels(connection: Connection, task: Task) -> None:
    if task.labels:
        connection.execute(
            insert(schema.labels), [{"task_id": task.id, "label": label} for label in task.labels]
        )


def _columns(task: Task) -> dict[str, Any]:
    token_hash = task.current.token_hash if task.current else None
    lane, words = (
        Lane.of(task),
        " ".join([task.alias, task.id, task.spec.title, *task.labels]).casefold(),
    )
    on_forge = task.open_pull or (
        not task.state.ended and (task.spec.issue or task.spec.pull_request)
    )
    return {
        "agent": task.spec.agent,
        "lane": lane and lane.key,
        "on_forge": bool(on_forge and not task.deleted),
        "shelf": None if task.deleted else shelf_of(task),
        "words": "" if task.deleted else words[:500],
        "duration": task.milliseconds or 0,
        "state": _listed_as(task),
        "stage": task.stage,
        "token_hash": token_hash,
        "document": task.model_dump_json(),
    }


def _add_event(
    connection: Connection, task: Task, before: Task | None, kind: str, key: str | None
) -> None:
    event = {"task_id": task.id, "at": task.updated_at.timestamp(), "kind": kind, "key": key}
    event |= {"was": before and before.state, "notice": before and notice_of(before, task)}
    standing = {
        "state": task.state,
        "stage": task.stage,
        "attempt": task.attempt_number,
        "log_size": task.log_size,
    }
    connection.execute(_INSERT_EVENT, event | standing)
