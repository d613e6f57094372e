"""Adds the tool's name and input to a thread's entry for a tool call."""

from alembic import op
from sqlalchemy import Column, Text

revision = "9"
down_revision = "8"


def upgrade() -> None:
    op.add_column("thread", Column("tool", Text))
