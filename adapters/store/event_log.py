"""What has happened since a reader last looked: changes of tasks and entries of threads, in the order of commits."""

import heapq
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import (
    BigInteger,
    Connection,
    Row,
    Text,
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
from domain.task.model import Stage, State, Task
from domain.task.thread import Entry

_BATCH = 500


@dataclass(frozen=True)
class TaskChanged:
    """The task has the state and stage that it had then. The rest of it can be a moment newer."""

    task: Task
    kind: str  # the command's name
    was: State | None
    at: datetime
    log_size: int


@dataclass(frozen=True)
class EntryAdded:
    task: Task
    entry: Entry
    message: int | None  # the number of a user's message; 0 is the prompt


class Bookmark(NamedTuple):
    event: int
    entry: int


_e, _t, _NO_TEXT = events.c, thread.c, cast(null(), Text)
_EVENTS = select(
    literal(True).label("is_event"),
    _e.id,
    _e.task_id,
    _e.at,
    _e.attempt,
    _e.kind,
    _e.state,
    _e.stage,
)
_ENTRIES = select(literal(False), _t.id, _t.task_id, _t.at, _t.attempt, _t.key, _t.role, _t.text)
_SINCE = union_all(  # one statement, so that both tables are seen at the same moment
    *(
        select(part.where(number > bindparam(name)).order_by(number).limit(_BATCH).subquery())
        for part, number, name in (
            (_EVENTS.add_columns(_e.was, _e.log_size), _e.id, "event"),
            (_ENTRIES.add_columns(_t.tool, cast(null(), BigInteger).label("size")), _t.id, "entry"),
        )
    )
)
_OLDEST_NOTICE = (
    select(_e.id, _e.task_id, _e.state, _e.notice)
    .where(_e.notice.is_not(None))
    .order_by(_e.id)
    .limit(1)
)


def present(connection: Connection) -> tuple[Bookmark, list[Task]]:
    """The end of the history, and the tasks that are at some stage."""
    last = (connection.scalar(select(func.max(table.c.id))) or 0 for table in (events, thread))
    bookmark, at_work = (
        Bookmark(*last),
        select(tasks.c.document).where(tasks.c.stage.in_(list(Stage))),
    )
    return bookmark, [
        Task.model_validate_json(document) for document in connection.scalars(at_work)
    ]


def since(
    connection: Connection, bookmark: Bookmark
) -> tuple[Bookmark, list[TaskChanged | EntryAdded]]:
    found = sorted(connection.execute(_SINCE, bookmark._asdict()), key=lambda row: row.id)
    tables = [[row for row in found if bool(row.is_event) is wanted] for wanted in (True, False)]
    known = {
        task_id: task_rows.load(connection, task_id) for task_id in {row.task_id for row in found}
    }
    cut_at, news = (
        [table[-1] for table in tables if len(table) == _BATCH],
        list[TaskChanged | EntryAdded](),
    )
    for row in heapq.merge(*tables, key=lambda row: row.at):
        news.append(
            _changed(known[row.task_id], row) if row.is_event else _said(known[row.task_id], row)
        )
        bookmark = bookmark._replace(**{"event" if row.is_event else "entry": row.id})
        if row in cut_at:  # that table has more, which may come before the rest of the other
            break
    return bookmark, news


def _changed(task: Task, row: Row[*tuple[Any, ...]]) -> TaskChanged:
    then = task.but(state=State(row.state), stage=row.stage and Stage(row.stage))
    return TaskChanged(
        then,
        row.kind,
        row.was and State(row.was),
        datetime.fromtimestamp(row.at, UTC),
        row.log_size,
    )


def _said(task: Task, row: Row[*tuple[Any, ...]]) -> EntryAdded:
    _, number, _, at, attempt, key, role, text, tool, _ = row
    kind, _, message = key.partition("/")
    entry = Entry(id=number, at=at, attempt=attempt, role=role, text=text, tool=read_tool(tool))
    return EntryAdded(task, entry, int(message) if kind == "message" else None)


def has_notices(connection: Connection) -> bool:
    return connection.scalar(_OLDEST_NOTICE) is not None


def claim_notice(connection: Connection) -> tuple[Task, str] | None:
    """The oldest of the last hour. Older ones are no news, and may date from when nobody was to be told."""
    connection.execute(
        update(events).where(_e.notice.is_not(None), _e.at < time.time() - 3600).values(notice=None)
    )
    if not (row := connection.execute(_OLDEST_NOTICE).first()):
        return None
    connection.execute(update(events).filter_by(id=row.id).values(notice=None))
    return task_rows.load(connection, row.task_id).but(state=State(row.state)), row.notice


def forget_some(connection: Connection, before: float) -> int:
    """Returns how many events went. The newest stays, for readers to go on from."""
    oldest = select(events.c.id, events.c.at).order_by(events.c.id).limit(1000)
    old = [event.id for event in connection.execute(oldest).all()[:-1] if event.at < before]
    return connection.execute(delete(events).where(events.c.id.in_(old))).rowcount
