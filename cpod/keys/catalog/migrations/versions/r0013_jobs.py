"""The progress of migrations and releases."""

from alembic import op
from sqlalchemy import BigInteger, Column, Text

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.create_table(
        "rewrite_cursors", Column("scope", Text, primary_key=True), Column("last_id", Text, nullable=False)
    )
    op.create_table(
        "rewrite_fences",
        Column("holder", Text, primary_key=True),
        Column("record_ids", Text, nullable=False),
        Column("expires_ms", BigInteger, nullable=False),
        Column("job_id", Text),
    )
