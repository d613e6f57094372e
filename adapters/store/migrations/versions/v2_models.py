"""Adds model calls' costs and reservations, tasks' threads, and agents' conversations."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, ForeignKey, Integer, Text

revision = "2"
down_revision = "1"


def upgrade() -> None:
    for name in ("cached_tokens", "cache_written_tokens", "reserved_tokens"):
        op.add_column("model_calls", Column(name, BigInteger, nullable=False, server_default="0"))
    for name in ("cost_usd", "reserved_usd", "lease_until"):
        op.add_column("model_calls", Column(name, Double))
    for name in ("day", "agent", "repo"):
        op.add_column("model_calls", Column(name, Text, nullable=False, server_default=""))
    op.create_index("model_calls_by_day", "model_calls", ["day"])
    op.create_table(
        "thread",
        Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("task_id", Text, ForeignKey("tasks.id"), nullable=False),
        Column("key", Text, nullable=False),
        Column("attempt", Integer, nullable=False),
        Column("at", Double, nullable=False),
        Column("role", Text, nullable=False),
        Column("text", Text, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("thread_by_key", "thread", ["task_id", "key"], unique=True)
    op.create_index("thread_in_order", "thread", ["task_id", "id"])
    op.create_table(
        "conversation_items",
        Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("conversation", Text, nullable=False),
        Column("key", Text, nullable=False),
        Column("message", Text, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index(
        "conversation_items_by_key", "conversation_items", ["conversation", "key"], unique=True
    )
