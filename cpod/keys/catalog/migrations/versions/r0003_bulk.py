"""Bulk jobs."""

from alembic import op
from sqlalchemy import BigInteger, Column, Integer, Text

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "bulk_jobs",
        Column("id", Text, primary_key=True),
        Column("object", Text, nullable=False),
        Column("operation", Text, nullable=False),
        Column("key_field", Text, nullable=False),
        Column("content_type", Text, nullable=False),
        Column("delimiter", Text, nullable=False),
        Column("expires", BigInteger, nullable=False, index=True),
    )
    op.create_table(
        "bulk_keys",
        Column("job_id", Text, primary_key=True),
        Column("batch_id", Text, primary_key=True),
        Column("key_ref", Text, primary_key=True),
        Column("row_number", Integer, primary_key=True, autoincrement=False),
        Column("policy_id", Text, nullable=False),
        Column("object", Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "bulk_sent_tokens",
        Column("job_id", Text, primary_key=True),
        Column("token", Text, primary_key=True),
        sqlite_with_rowid=False,
    )
