"""A thread's entry for a tool call has the tool's name and input."""

from alembic import op
from sqlalchemy import Column, Text

revision = "9"
down_revision = "8"


def upgrade() -> None:
    op.add_column("thread", Column("tool", Text))
