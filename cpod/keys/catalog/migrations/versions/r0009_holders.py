"""The holders of access keys, and search entries that wait for one."""

from alembic import op
from sqlalchemy import Column, Text

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.create_table(
        "holder_lists",
        Column("key_id", Text, primary_key=True),
        Column("document", Text, nullable=False),
    )
    op.create_table(
        "waiting_entries",
        Column("token", Text, primary_key=True),
        Column("policy_id", Text, nullable=False, index=True),
        Column("origin", Text, nullable=False),
        Column("key_ref", Text, nullable=False),
    )
