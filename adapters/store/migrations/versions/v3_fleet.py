"""Adds fleet members, SSH hosts, queue lanes, and a flag for tasks that are on a forge."""

from alembic import op
from sqlalchemy import Boolean, Column, Text, false, text

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.add_column("tasks", Column("lane", Text))
    op.add_column("tasks", Column("on_forge", Boolean, nullable=False, server_default=false()))
    op.add_column("outbox", Column("for_forge", Boolean, nullable=False, server_default=false()))
    op.execute(
        """UPDATE tasks SET lane = '["ssh_cli", null, []]' """
        "WHERE state = 'queued' AND stage IS NULL"
    )
    op.create_index("tasks_on_forge", "tasks", ["on_forge"])
    op.create_index("tasks_in_lane", "tasks", ["lane", text("rank DESC"), "seq"])
    op.create_table(
        "members",
        Column("id", Text, primary_key=True),
        Column("token_hash", Text, nullable=False, unique=True),
        Column("document", Text, nullable=False),
    )
    op.create_table(
        "hosts",
        Column("name", Text, primary_key=True),
        Column("capabilities", Text, nullable=False),
        Column("problem", Text),
    )
