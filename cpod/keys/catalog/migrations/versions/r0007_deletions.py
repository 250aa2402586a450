"""Deleted records that await erasure."""

from alembic import op
from sqlalchemy import Column, Text

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "deletions",
        Column("object", Text, primary_key=True),
        Column("record_id", Text, primary_key=True),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "sweeps", Column("object", Text, primary_key=True), Column("swept_at", Text, nullable=False)
    )
