"""Adds the columns that lists sort and count by, and those that event streams need."""

import json
from collections import Counter
from datetime import UTC, datetime, timedelta

from alembic import op
from sqlalchemy import BigInteger, Column, Text, text

revision = "4"
down_revision = "3"

_STATES = [
    "waiting",
    "queued",
    "assigned",
    "running",
    "verifying",
    "in_review",
    "completed",
    "failed",
    "lost",
]


def upgrade() -> None:
    for name in ("created", "duration"):
        op.add_column("tasks", Column(name, BigInteger, nullable=False, server_default="0"))
    op.add_column("events", Column("was", Text))
    op.add_column("events", Column("log_size", BigInteger, nullable=False, server_default="0"))
    tally = op.create_table(
        "tally",
        Column("state", Text, primary_key=True),
        Column("tasks", BigInteger, nullable=False),
    )

    counts = Counter(
        dict.fromkeys([*_STATES, "stopped", "interrupted", "aborted", "deleted", "erased"], 0)
    )
    connection = op.get_bind()
    for seq, document in connection.execute(text("SELECT seq, document FROM tasks")).all():
        task = json.loads(document)
        task["rested_at"] = task.get("ended_at") or (
            task["updated_at"] if task["state"] == "in_review" else None
        )
        began, ended = (
            datetime.fromisoformat(task[name] or task["created_at"])
            for name in ("created_at", "rested_at")
        )
        values = {
            "created": (began - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1),
            "duration": (ended - began) // timedelta(milliseconds=1),
            "document": json.dumps(task),
        }
        change = (
            "UPDATE tasks SET created = :created, duration = :duration, document = :document "
            "WHERE seq = :seq"
        )
        connection.execute(text(change), values | {"seq": seq})
        counts[task["state"]] += 1
    op.bulk_insert(tally, [{"state": state, "tasks": count} for state, count in counts.items()])
    for name in ("created", "duration", "alias"):
        op.create_index(f"tasks_by_{name}", "tasks", ["state", name, "seq"])
