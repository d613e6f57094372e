"""Adds races."""

from alembic import op
from sqlalchemy import BigInteger, Column, Index, Integer, Text

revision = "6"
down_revision = "5"


def upgrade() -> None:
    op.create_table(
        "races",
        Column("seq", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("id", Text, nullable=False, unique=True),
        Column("state", Text, nullable=False),
        Column("key", Text, unique=True),
        Column("document", Text, nullable=False),
        Index("races_by_state", "state"),
        sqlite_autoincrement=True,
    )
