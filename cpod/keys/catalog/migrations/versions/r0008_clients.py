"""Client tokens."""

from alembic import op
from sqlalchemy import BigInteger, Column, LargeBinary, Text

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "clients", Column("id", Text, primary_key=True), Column("statement", Text, nullable=False)
    )
    op.create_table(
        "jwt_keys",
        Column("hour", BigInteger, primary_key=True, autoincrement=False),
        Column("secret", LargeBinary, nullable=False),
    )
