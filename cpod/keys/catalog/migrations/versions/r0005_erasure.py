"""Rotation and erasure."""

from alembic import op
from sqlalchemy import BigInteger, Column, LargeBinary, Text

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "page_births",
        Column("id", Text, primary_key=True),
        Column("epoch", BigInteger, nullable=False, index=True),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "erased_records",
        Column("record_id", Text, primary_key=True),
        Column("object", Text, primary_key=True),
        Column("epoch", BigInteger, nullable=False, index=True),
        Column("salt", Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "erased_keys",
        Column("key_ref", Text, primary_key=True),
        Column("page_id", Text, nullable=False, index=True),
        Column("policy_id", Text, nullable=False),
        Column("record_id", Text, nullable=False),
        Column("object", Text, nullable=False),
        Column("epoch", BigInteger, nullable=False, index=True),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "rotations",
        Column("key_id", Text, primary_key=True),
        Column("policy_id", Text, nullable=False, index=True),
        Column("old_key_id", Text, nullable=False),
        Column("epoch", BigInteger, nullable=False),
        Column("phase", Text, nullable=False),
        Column("strays", Text, nullable=False),
    )
    op.create_table(
        "index_backlog",
        Column("key_id", Text, primary_key=True),
        Column("label", LargeBinary, primary_key=True),
        sqlite_with_rowid=False,
    )
