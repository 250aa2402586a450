"""How much of the audit log each store has countersigned."""

from alembic import op
from sqlalchemy import BigInteger, Column, Text

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "witnesses",
        Column("store", Text, primary_key=True),
        Column("size", BigInteger, nullable=False),
    )
