"""The access log."""

from alembic import op
from sqlalchemy import BigInteger, Column, Text

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.create_table(
        "accesses",
        *(Column(name, Text, primary_key=True) for name in ("hour", "user_id", "token_id", "field")),
        Column("username", Text, nullable=False),
        Column("token_name", Text, nullable=False),
        Column("opened", BigInteger, nullable=False),
        Column("restricted", BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
