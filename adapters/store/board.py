"""Tasks by what they need from a person."""

from typing import NamedTuple, get_args

from sqlalchemy import Connection, func, select

from adapters.store.schema import tasks
from domain.task.attention import Shelf
from domain.task.model import Task


class Shelved(NamedTuple):
    name: Shelf
    total: int
    tasks: list[Task]  # the newest


def read(
    connection: Connection, words: str, agent: str | None, only: Shelf | None, limit: int
) -> list[Shelved]:
    """One index holds all that is filtered by, so only the tasks that are shown are read."""
    wanted = [tasks.c.words.contains(word, autoescape=True) for word in words.casefold().split()]
    wanted += [tasks.c.agent == agent] * bool(agent)
    counting = (
        select(tasks.c.shelf, func.count().label("total")).where(*wanted).group_by(tasks.c.shelf)
    )
    totals, found = {row.shelf: row.total for row in connection.execute(counting)}, []
    for shelf in (shelf for shelf in get_args(Shelf) if shelf in totals and only in (None, shelf)):
        newest = (
            select(tasks.c.seq)
            .where(tasks.c.shelf == shelf, *wanted)
            .order_by(tasks.c.seq.desc())
            .limit(limit)
        )
        documents = connection.scalars(
            select(tasks.c.document).where(tasks.c.seq.in_(newest)).order_by(tasks.c.seq.desc())
        )
        found.append(
            Shelved(
                shelf, totals[shelf], [Task.model_validate_json(document) for document in documents]
            )
        )
    return found
