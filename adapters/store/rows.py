"""Reads and writes a task's row. Statements are built once, because that costs more than running them."""

from typing import Any

from sqlalchemy import Connection, bindparam, insert, or_, select, update

from adapters.store import schema
from adapters.store.schema import tasks
from adapters.store.thread import add_entries
from domain.errors import NotFound
from domain.fleet import Lane
from domain.task import State, Task
from domain.text import plain, shorten
from domain.thread import entry

OPEN_STATES = [state.value for state in State if not state.ended]

_BY_NAME = select(tasks.c.document).where(or_(tasks.c.id == bindparam("name"), tasks.c.alias == bindparam("name")))
_UPDATE = update(tasks).where(tasks.c.id == bindparam("task_id"))
_INSERT_TASK, _INSERT_EVENT, _INSERT_MESSAGE = insert(tasks), insert(schema.events), insert(schema.messages)


def find(connection: Connection, name: str) -> Task | None:
    """By id or alias."""
    document = connection.scalar(_BY_NAME, {"name": name}) if name.isprintable() else None
    return Task.model_validate_json(document) if document else None


def load(connection: Connection, name: str) -> Task:
    if task := find(connection, name):
        return task
    raise NotFound(f"There is no task `{shorten(plain(name), 200)}`. `shiftboss ls` lists them.")


def add(connection: Connection, task: Task, idempotency_key: str | None, request_hash: str | None) -> None:
    fixed = {"id": task.id, "alias": task.alias, "rank": task.spec.rank}
    once = {"idempotency_key": idempotency_key, "request_hash": request_hash}
    connection.execute(_INSERT_TASK, fixed | once | _columns(task))
    if task.spec.labels:
        labels = [{"task_id": task.id, "label": label} for label in set(task.spec.labels)]
        connection.execute(insert(schema.labels), labels)
    if task.spec.depends_on:
        edges = [{"task_id": task.id, "needs": needed} for needed in task.spec.depends_on]
        connection.execute(insert(schema.dependencies), edges)
    _add_event(connection, task, "Created", None)


def save(connection: Connection, task: Task, kind: str, key: str | None) -> None:
    # Once a task has ended, how its workflow closes no longer matters.
    release = {"run_id": None} if task.state.ended else {}
    connection.execute(_UPDATE, {"task_id": task.id} | _columns(task) | release)
    _add_event(connection, task, kind, key)


def set_run(connection: Connection, task: Task, run_id: str) -> None:
    connection.execute(_UPDATE, {"task_id": task.id, "run_id": run_id})


def add_message(connection: Connection, task: Task, text: str) -> None:
    message = {"task_id": task.id, "number": task.told, "at": task.updated_at.timestamp(), "text": text}
    connection.execute(_INSERT_MESSAGE, message)
    add_entries(connection, task, {f"message/{task.told}": entry("user", text)})


def _columns(task: Task) -> dict[str, Any]:
    token_hash = task.current.token_hash if task.current else None
    lane = Lane.of(task)
    return {
        "agent": task.spec.agent,
        "lane": lane and lane.key,
        "on_forge": bool(task.open_pull or (not task.state.ended and (task.spec.issue or task.spec.pull_request))),
        "state": task.state,
        "stage": task.stage,
        "token_hash": token_hash,
        "document": task.model_dump_json(),
    }


def _add_event(connection: Connection, task: Task, kind: str, key: str | None) -> None:
    event = {"task_id": task.id, "at": task.updated_at.timestamp(), "kind": kind, "key": key}
    connection.execute(
        _INSERT_EVENT, event | {"state": task.state, "stage": task.stage, "attempt": task.attempt_number}
    )
