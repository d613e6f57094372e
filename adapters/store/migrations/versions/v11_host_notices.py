"""Adds the column that says what an SSH host lacks, such as private networks."""

from alembic import op
from sqlalchemy import Column, Text

revision = "11"
down_revision = "10"


def upgrade() -> None:
    op.add_column("hosts", Column("notice", Text))
