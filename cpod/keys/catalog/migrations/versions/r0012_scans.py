"""Scan results."""

from alembic import op
from sqlalchemy import Column, Text

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.create_table(
        "clean_fields",
        Column("policy_id", Text, primary_key=True),
        Column("origin", Text, primary_key=True),
        Column("scope", Text, nullable=False),
    )
    op.create_table("shared_keys", Column("key_ref", Text, primary_key=True))
