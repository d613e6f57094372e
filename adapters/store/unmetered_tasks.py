"""Finds the tasks whose model calls bypass the gateway, because their agent uses a login."""

from collections.abc import Sequence

from sqlalchemy import Connection, select

from adapters.store import task_rows
from adapters.store.schema import labels, tasks
from domain.task.model import Task


def with_labels(connection: Connection, wanted: Sequence[str]) -> list[Task]:
    """Returns the unmetered tasks that have any of these labels."""
    labelled = select(labels.c.task_id).where(labels.c.label.in_(wanted))
    # The text is searched first, so that the other tasks need not be parsed.
    may_match = tasks.c.document.contains('"login":true')
    documents = connection.scalars(
        select(tasks.c.document).where(tasks.c.id.in_(labelled), may_match)
    )
    return [task for task in map(task_rows.parse, documents) if task.spec.login]
