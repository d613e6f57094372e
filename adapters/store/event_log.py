"""Reads what has happened since a bookmark: task changes and thread entries, in commit order."""

import heapq
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import (
    BigInteger,
    Connection,
    Row,
    bindparam,
    cast,
    delete,
    func,
    literal,
    null,
    select,
    union_all,
    update,
)

from adapters.store import task_rows
from adapters.store.schema import events, tasks, thread
from adapters.store.thread import read_tool
from domain.task.model import Task
from domain.task.states import Stage, State
from domain.task.thread import Entry

_BATCH = 500
_NOTICE_EXPIRY_SECONDS = 3600


@dataclass(frozen=True)
class TaskChanged:
    """A change to a task.

    `task` has the state and the stage that it had after the change. Its other fields can be
    slightly newer.
    """

    task: Task
    kind: str  # the command's name
    was: State | None
    at: datetime
    log_size: int


@dataclass(frozen=True)
class EntryAdded:
    """A new entry in a task's thread."""

    task: Task
    entry: Entry
    message: int | None  # the number of a user's message; 0 is the prompt


class Bookmark(NamedTuple):
    """The ids of the last event and the last thread entry that a reader has seen."""

    event: int
    entry: int


_EVENTS = select(
    literal(True).label("is_event"),
    events.c.id,
    events.c.task_id,
    events.c.at,
    events.c.attempt,
    events.c.kind,
    events.c.state,
    events.c.stage,
    events.c.was,
    events.c.log_size,
).where(events.c.id > bindparam("event"))
# In the union, these columns take the names of the columns above.
_ENTRIES = select(
    literal(False),
    thread.c.id,
    thread.c.task_id,
    thread.c.at,
    thread.c.attempt,
    thread.c.key,
    thread.c.role,
    thread.c.text,
    thread.c.tool,
    cast(null(), BigInteger).label("size"),
).where(thread.c.id > bindparam("entry"))
# One statement, so that both tables are seen at the same moment.
_SINCE = union_all(
    select(_EVENTS.order_by(events.c.id).limit(_BATCH).subquery()),
    select(_ENTRIES.order_by(thread.c.id).limit(_BATCH).subquery()),
)
_OLDEST_NOTICE = (
    select(events.c.id, events.c.task_id, events.c.state, events.c.notice)
    .where(events.c.notice.is_not(None))
    .order_by(events.c.id)
    .limit(1)
)


def current_state(connection: Connection) -> tuple[Bookmark, list[Task]]:
    """Returns a bookmark at the end of the log, and the tasks that are at some stage."""
    last_event = connection.scalar(select(func.max(events.c.id))) or 0
    last_entry = connection.scalar(select(func.max(thread.c.id))) or 0
    documents = connection.scalars(select(tasks.c.document).where(tasks.c.stage.in_(list(Stage))))
    active = [Task.model_validate_json(document) for document in documents]
    return Bookmark(last_event, last_entry), active


def since(
    connection: Connection, bookmark: Bookmark
) -> tuple[Bookmark, list[TaskChanged | EntryAdded]]:
    """Returns a new bookmark, and the next batch of what happened after the given one."""
    rows = sorted(connection.execute(_SINCE, bookmark._asdict()), key=lambda row: row.id)
    event_rows = [row for row in rows if row.is_event]
    entry_rows = [row for row in rows if not row.is_event]
    task_ids = {row.task_id for row in rows}
    tasks_by_id = {task_id: task_rows.load(connection, task_id) for task_id in task_ids}
    ends_of_full_batches = [batch[-1] for batch in (event_rows, entry_rows) if len(batch) == _BATCH]

    updates: list[TaskChanged | EntryAdded] = []
    for row in heapq.merge(event_rows, entry_rows, key=lambda row: row.at):
        task = tasks_by_id[row.task_id]
        if row.is_event:
            updates.append(_task_changed(task, row))
            bookmark = bookmark._replace(event=row.id)
        else:
            updates.append(_entry_added(task, row))
            bookmark = bookmark._replace(entry=row.id)
        if row in ends_of_full_batches:
            # This row's table has more rows, which may come before the rest of the other table's.
            break
    return bookmark, updates


def _task_changed(task: Task, row: Row[*tuple[Any, ...]]) -> TaskChanged:
    stage = Stage(row.stage) if row.stage else None
    return TaskChanged(
        task=task.but(state=State(row.state), stage=stage),
        kind=row.kind,
        was=State(row.was) if row.was else None,
        at=datetime.fromtimestamp(row.at, UTC),
        log_size=row.log_size,
    )


def _entry_added(task: Task, row: Row[*tuple[Any, ...]]) -> EntryAdded:
    _, number, _, at, attempt, key, role, text, tool, _ = row
    kind, _, message = key.partition("/")
    entry = Entry(id=number, at=at, attempt=attempt, role=role, text=text, tool=read_tool(tool))
    return EntryAdded(task, entry, int(message) if kind == "message" else None)


def has_notices(connection: Connection) -> bool:
    """Returns whether any notification is waiting to be sent."""
    return connection.scalar(_OLDEST_NOTICE) is not None


def claim_notice(connection: Connection) -> tuple[Task, str] | None:
    """Removes the oldest unsent notification, and returns it with its task.

    Notifications older than an hour are dropped. They are stale, and may date from a time when no
    recipient was configured.
    """
    expired = events.c.at < time.time() - _NOTICE_EXPIRY_SECONDS
    connection.execute(
        update(events).where(events.c.notice.is_not(None), expired).values(notice=None)
    )
    row = connection.execute(_OLDEST_NOTICE).first()
    if not row:
        return None
    connection.execute(update(events).filter_by(id=row.id).values(notice=None))
    return task_rows.load(connection, row.task_id).but(state=State(row.state)), row.notice


def delete_old_events(connection: Connection, before: float) -> int:
    """Deletes a batch of events older than `before`, and returns how many it deleted.

    The newest event always stays, so that readers can continue from it.
    """
    oldest = select(events.c.id, events.c.at).order_by(events.c.id).limit(1000)
    old = [event.id for event in connection.execute(oldest).all()[:-1] if event.at < before]
    return connection.execute(delete(events).where(events.c.id.in_(old))).rowcount
