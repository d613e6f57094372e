"""Adds the column by which a task is found from its branch."""

from alembic import op
from sqlalchemy import Column, Text

revision = "12"
down_revision = "11"


def upgrade() -> None:
    op.add_column("tasks", Column("branch", Text))
    op.create_index("tasks_by_branch", "tasks", ["branch"])
