"""Adds a flag for a process that has left, so that the process is remembered for a while."""

from alembic import op
from sqlalchemy import Boolean, Column, false

revision = "8"
down_revision = "7"


def upgrade() -> None:
    op.add_column("processes", Column("has_left", Boolean, nullable=False, server_default=false()))
