"""Adds invocations, sessions, counters and pipeline runs, and model calls without a task."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, ForeignKey, Index, Integer, Text

revision = "5"
down_revision = "4"

Serial = BigInteger().with_variant(Integer, "sqlite")


def upgrade() -> None:
    with op.batch_alter_table("model_calls") as calls:
        calls.alter_column("task_id", nullable=True)
        calls.add_column(Column("account", Text))
    op.create_index("model_calls_by_account", "model_calls", ["account"])
    op.create_table(
        "invocations",
        Column("id", Text, primary_key=True),
        Column("state", Text, nullable=False),
        Column("run_id", Text),
        Column("at", Double, nullable=False),
        Column("document", Text, nullable=False),
        Index("invocations_by_state", "state", "at"),
        Index("invocations_by_run", "run_id"),
    )
    op.create_table(
        "sessions",
        Column("id", Text, primary_key=True),
        Column("agent", Text, nullable=False),
        Column("expires_at", Double, nullable=False),
        Column("document", Text, nullable=False),
        Index("sessions_by_expiry", "expires_at"),
    )
    op.create_table(
        "counters",
        Column("name", Text, primary_key=True),
        Column("labels", Text, primary_key=True),
        Column("value", Double, nullable=False),
    )
    op.create_table(
        "runs",
        Column("seq", Serial, primary_key=True),
        Column("id", Text, nullable=False, unique=True),
        Column("state", Text, nullable=False),
        Column("subject", Text),
        Column("key", Text, unique=True),
        Column("document", Text, nullable=False),
        Index("runs_by_state", "state"),
        Index("runs_by_subject", "subject"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "run_data",
        Column("run_id", Text, ForeignKey("runs.id"), primary_key=True),
        Column("name", Text, primary_key=True),
        Column("value", Text, nullable=False),
    )
