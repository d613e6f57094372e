"""Reads and writes the row of a pipeline's run."""

from sqlalchemy import ColumnElement, Connection, select, true, update

from adapters.store.schema import runs
from domain.pipelines.run import Run

_WAITING_FOR_ROOM = (
    select(runs.c.id).where(runs.c.waits_for_room == true()).order_by(runs.c.seq).limit(1)
)


def find(connection: Connection, name: str) -> Run | None:
    """Returns the run with this id, or None."""
    found = where(connection, runs.c.id == name) if name.isprintable() else []
    return found[0] if found else None


def where(connection: Connection, condition: ColumnElement[bool]) -> list[Run]:
    """Returns the runs that meet a condition, oldest first."""
    documents = connection.scalars(select(runs.c.document).where(condition).order_by(runs.c.seq))
    return [Run.model_validate_json(document) for document in documents]


def first_waiting_for_room(connection: Connection) -> str | None:
    """Returns the id of the oldest run that cannot go on until a task has ended."""
    run_id: str | None = connection.scalar(_WAITING_FOR_ROOM)
    return run_id


def save(connection: Connection, run: Run) -> None:
    """Saves a changed run."""
    connection.execute(update(runs).filter_by(id=run.id).values(**columns(run)))


def columns(run: Run) -> dict[str, object]:
    """Returns the columns that can change: the document, and the copies that queries use."""
    return {
        "state": run.state,
        "waits_for_room": run.waits_for_room,
        "document": run.model_dump_json(),
    }
