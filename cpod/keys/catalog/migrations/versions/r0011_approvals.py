"""Requests that wait for operators."""

from alembic import op
from sqlalchemy import Column, Text

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_table(
        "approval_requests",
        Column("subject", Text, primary_key=True),
        Column("document", Text, nullable=False),
        Column("summary", Text, nullable=False),
        Column("sequel", Text, nullable=False),
    )
