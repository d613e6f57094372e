"""Pages of tasks. A cursor names a place in the order, so tasks that arrive meanwhile shift nothing.

Each state has its own run of each index. A page merges the heads of those runs, and costs the same in any store.
Only a total under a filter other than the state has to count rows.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import (
    ColumnElement,
    Connection,
    Executable,
    bindparam,
    func,
    literal,
    select,
    union_all,
)

from adapters.store import task_rows
from adapters.store.database import Database
from adapters.store.schema import labels, tally, tasks
from domain.errors import BadCursor
from domain.task.model import State, Task

Order = Literal["created", "duration", "alias", "rank", "word"]
Place = tuple[Any, int]  # a task's key in the order, and its number
Run = tuple[
    str, Literal["all", "tied", "beyond"]
]  # a state, and which of its tasks: by their key and the cursor's


@dataclass(frozen=True)
class Query:
    limit: int
    cursor: str | None = None
    states: Sequence[State] = tuple(State)
    order: Order = "created"
    descending: bool = True
    words: Mapping[State, str] | None = (
        None  # a contract's own for each state, for the order `word`
    )
    since: datetime | None = None  # both are inclusive
    until: datetime | None = None
    label: str | None = None
    agent: str | None = None
    counted: bool = False

    @property
    def filters(self) -> dict[str, object]:
        since, until = (
            moment and task_rows.microseconds(moment) for moment in (self.since, self.until)
        )
        given = {"since": since, "until": until, "label": self.label, "agent": self.agent}
        return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True)
class Page:
    tasks: list[Task]
    next_cursor: str | None
    total: int  # if it was asked for


_FILTERS: dict[str, ColumnElement[bool]] = {
    "since": tasks.c.created >= bindparam("since"),
    "until": tasks.c.created <= bindparam("until"),
    "label": tasks.c.id.in_(select(labels.c.task_id).where(labels.c.label == bindparam("label"))),
    "agent": tasks.c.agent == bindparam("agent"),
}
_UNINDEXED = {
    "since": tasks.c.created + 0 >= bindparam("since"),
    "until": tasks.c.created + 0 <= bindparam("until"),
}
_DOCUMENTS = select(tasks.c.seq, tasks.c.document).where(
    tasks.c.seq.in_(bindparam("wanted", expanding=True))
)


class Listing:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def page(self, query: Query) -> Page:
        after = _read_cursor(query)

        def work(connection: Connection) -> Page:
            places = _places(connection, query, after)
            shown = places[: query.limit]
            found = {
                row.seq: row.document
                for row in connection.execute(_DOCUMENTS, {"wanted": [s for _, s in shown]})
            }
            cursor = (
                f"{_cursor_prefix(query)}{shown[-1][0]}_{shown[-1][1]:x}"
                if places[query.limit :]
                else None
            )
            total = _count(connection, query) if query.counted else 0
            return Page([Task.model_validate_json(found[seq]) for _, seq in shown], cursor, total)

        return await self._database.read(work)

    async def counts(self) -> dict[State, int]:
        return await self._database.read(_tally)


def _places(connection: Connection, query: Query, after: Place | None) -> list[Place]:
    words, runs = query.words or {}, list[Run]()
    for state in dict.fromkeys(query.states):
        if after is None:
            runs.append((state, "all"))
        elif query.order != "word":
            runs += [(state, "tied"), (state, "beyond")]
        elif words[state] == after[0] or (words[state] < after[0]) == query.descending:
            runs.append((state, "tied" if words[state] == after[0] else "all"))
    if not runs:
        return []
    values = (
        query.filters
        | {"limit": query.limit + 1}
        | (dict(zip(("key", "seq"), after, strict=True)) if after else {})
    )
    found = connection.execute(
        _heads(tuple(runs), query.order, query.descending, tuple(query.filters)), values
    )
    places = [(words[state] if query.order == "word" else key, seq) for state, key, seq in found]
    sign = -1 if query.order == "rank" else 1  # the most urgent first, and of those the oldest
    return sorted(places, key=lambda place: (place[0], sign * place[1]), reverse=query.descending)


@functools.lru_cache(256)
def _heads(
    runs: tuple[Run, ...], order: Order, descending: bool, filters: tuple[str, ...]
) -> Executable:
    """One statement, so that a task which changes state meanwhile is in exactly one run."""
    key, seq = tasks.c["seq" if order == "word" else order], tasks.c.seq
    newest_first = descending != (order == "rank")
    later = seq < bindparam("seq") if newest_first else seq > bindparam("seq")
    conditions = {
        "all": [],
        "tied": [later] if order == "word" else [key == bindparam("key"), later],
        "beyond": [key < bindparam("key") if descending else key > bindparam("key")],
    }

    def _filter(name: str, part: str) -> ColumnElement[bool]:
        """Where the cursor is the tighter bound on the date, SQLite must not seek by the filter's."""
        is_looser = order == "created" and (
            part == "tied" or (part, name == "until") == ("beyond", descending)
        )
        return _UNINDEXED.get(name, _FILTERS[name]) if is_looser else _FILTERS[name]

    heads = (
        select(tasks.c.state, key.label("key"), seq)
        .where(
            tasks.c.state == literal(str(state)),
            *conditions[part],
            *(_filter(name, part) for name in filters),
        )
        .order_by(key.desc() if descending else key, seq.desc() if newest_first else seq)
        .limit(bindparam("limit"))
        for state, part in runs
    )
    return union_all(*(select(head.subquery()) for head in heads))


def _count(connection: Connection, query: Query) -> int:
    if not query.filters:
        return sum(count for state, count in _tally(connection).items() if state in query.states)
    chosen = select(func.count()).where(
        tasks.c.state.in_(query.states), *(_FILTERS[name] for name in query.filters)
    )
    return connection.scalar(chosen, query.filters) or 0


def _tally(connection: Connection) -> dict[State, int]:
    found = {row.state: row.tasks for row in connection.execute(select(tally))}
    return {state: found[state] for state in State}


def _cursor_prefix(query: Query) -> str:
    return (
        ""
        if query.order == "created"
        else f"{query.order}.{'desc' if query.descending else 'asc'}."
    )


def _read_cursor(query: Query) -> Place | None:
    if not query.cursor:
        return None
    is_text = query.order in ("alias", "word")
    key = (
        "[a-z0-9]{1,20}"
        if is_text
        else r"-?[0-9]{1,9}"
        if query.order == "rank"
        else "-?[0-9]{1,18}"
    )
    if not (
        found := re.fullmatch(
            f"{re.escape(_cursor_prefix(query))}({key})_([0-9a-f]{{1,15}})", query.cursor
        )
    ):
        raise BadCursor(
            "The `cursor` is not one that this list gave, in this order. Start again without it."
        )
    return found[1] if is_text else int(found[1]), int(found[2], 16)
