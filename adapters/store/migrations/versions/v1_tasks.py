"""Creates the tables for tasks, their events, slots, the outbox and usage."""

import secrets

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, ForeignKey, Integer, Text, text

revision = "1"
down_revision = None


def _serial(name: str) -> Column[int]:
    return Column(name, BigInteger().with_variant(Integer, "sqlite"), primary_key=True)


def _task_id(primary_key: bool = False) -> Column[str]:
    return Column("task_id", Text, ForeignKey("tasks.id"), nullable=False, primary_key=primary_key)


def upgrade() -> None:
    op.bulk_insert(
        op.create_table("identity", Column("id", Text, primary_key=True)),
        [{"id": secrets.token_hex(4)}],
    )
    op.create_table(
        "tasks",
        _serial("seq"),
        Column("id", Text, nullable=False, unique=True),
        Column("alias", Text, nullable=False, unique=True),
        Column("state", Text, nullable=False),
        Column("stage", Text),
        Column("rank", Integer, nullable=False),
        Column("agent", Text, nullable=False),
        Column("token_hash", Text, unique=True),
        Column("document", Text, nullable=False),
        Column("run_id", Text),
        Column("idempotency_key", Text, unique=True),
        Column("request_hash", Text),
        sqlite_autoincrement=True,
    )
    op.create_index("tasks_by_state", "tasks", ["state", "seq"])
    op.create_index("tasks_by_stage", "tasks", ["stage"])
    op.create_index("tasks_in_line", "tasks", ["state", text("rank DESC"), "seq"])
    op.create_table(
        "messages",
        _task_id(primary_key=True),
        Column("number", Integer, primary_key=True),
        Column("at", Double, nullable=False),
        Column("text", Text, nullable=False),
    )
    op.create_table("labels", Column("label", Text, primary_key=True), _task_id(primary_key=True))
    op.create_table(
        "dependencies",
        _task_id(primary_key=True),
        Column("needs", Text, ForeignKey("tasks.id"), primary_key=True),
    )
    op.create_index("dependants", "dependencies", ["needs"])
    op.create_table(
        "events",
        _serial("id"),
        _task_id(),
        Column("at", Double, nullable=False),
        Column("kind", Text, nullable=False),
        Column("state", Text, nullable=False),
        Column("stage", Text),
        Column("attempt", Integer, nullable=False),
        Column("key", Text, unique=True),
        sqlite_autoincrement=True,
    )
    op.create_index("events_by_task", "events", ["task_id"])
    op.create_table("outbox", _serial("id"), _task_id(), sqlite_autoincrement=True)
    op.create_table(
        "slots",
        Column("host", Text, primary_key=True),
        Column("number", Integer, primary_key=True),
        Column("task_id", Text, ForeignKey("tasks.id"), unique=True),
        Column("capacity", Integer, nullable=False),
    )
    op.create_table(
        "processes",
        Column("role", Text, primary_key=True),
        Column("name", Text, primary_key=True),
        Column("started_at", Double, nullable=False),
        Column("seen_at", Double, nullable=False),
    )
    op.create_table(
        "model_calls",
        _serial("id"),
        _task_id(),
        Column("attempt", Integer, nullable=False),
        Column("at", Double, nullable=False),
        Column("model", Text, nullable=False),
        Column("input_tokens", BigInteger, nullable=False),
        Column("output_tokens", BigInteger, nullable=False),
        Column("estimated", Boolean, nullable=False),
    )
    op.create_index("model_calls_by_task", "model_calls", ["task_id"])
