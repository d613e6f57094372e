"""Adds the board's shelves and search words, and the notifications of events."""

import json

from alembic import op
from sqlalchemy import Column, Text, text

revision = "7"
down_revision = "6"

_OPEN = {
    "waiting": "queued",
    "queued": "queued",
    "assigned": "running",
    "running": "running",
    "verifying": "running",
}


def upgrade() -> None:
    """A task gets a coarse shelf here, and its exact one at its next change."""
    op.add_column("tasks", Column("shelf", Text))
    op.add_column("tasks", Column("words", Text, nullable=False, server_default=""))
    op.add_column("events", Column("notice", Text))
    untold = text("notice IS NOT NULL")
    op.create_index(
        "events_to_tell", "events", ["id"], sqlite_where=untold, postgresql_where=untold
    )
    connection = op.get_bind()
    kept = text("SELECT seq, document FROM tasks WHERE state NOT IN ('deleted', 'erased')")
    for seq, document in connection.execute(kept).all():
        task = json.loads(document)
        words = " ".join(
            [task["alias"], task["id"], task["spec"]["title"], *task["spec"]["labels"]]
        ).casefold()[:500]
        shelf = "ready" if task["state"] == "in_review" else _OPEN.get(task["state"], "done")
        change = text("UPDATE tasks SET shelf = :shelf, words = :words WHERE seq = :seq")
        connection.execute(change, {"shelf": shelf, "words": words, "seq": seq})
    op.create_index("tasks_by_shelf", "tasks", ["shelf", "seq", "agent", "words"])
