"""The backups that a catalog descends from."""

from alembic import op
from sqlalchemy import Column, Text

revision = "0005"
down_revision = "0004"

# Compared byte by byte on both engines, whatever the server's locale.
_TEXT = Text().with_variant(Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "backups", Column("name", _TEXT, primary_key=True), Column("state", _TEXT, nullable=False)
    )
