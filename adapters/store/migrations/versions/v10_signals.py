"""Adds the outbox of addressed signals, and the columns by which workflows are found and woken."""

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, Text, false, text

revision = "10"
down_revision = "9"

# A restored document has a space after each colon, and any other has none.
_MARK_OPERATION = text("""
    UPDATE tasks SET operation = :prefix || id
    WHERE document LIKE :compact OR document LIKE :spaced
""")


def upgrade() -> None:
    op.create_table(
        "signals",
        Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("workflow_id", Text, nullable=False),
        Column("document", Text, nullable=False),
        Column("tries", Integer, nullable=False, server_default="0"),
        Column("not_before", Double, nullable=False, server_default="0"),
        sqlite_autoincrement=True,
    )
    op.add_column("processes", Column("protocol", Integer))
    op.add_column("runs", Column("waits_for_room", Boolean, nullable=False, server_default=false()))
    op.create_index("runs_waiting_for_room", "runs", ["waits_for_room", "seq"])
    op.add_column("tasks", Column("operation", Text))
    op.create_index("tasks_by_operation", "tasks", ["operation"])
    for field, prefix in (("errand", "errand/"), ("merging", "merge/")):
        patterns = {"compact": f'%"{field}":"%', "spaced": f'%"{field}": "%'}
        op.get_bind().execute(_MARK_OPERATION, {"prefix": prefix, **patterns})
