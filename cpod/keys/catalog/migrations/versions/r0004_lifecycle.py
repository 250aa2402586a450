"""Suspension, schedules and terms."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("policies", sa.Column("on_hold", sa.Boolean))
    for name in ("term", "next_term", "settled"):
        op.add_column("policies", sa.Column(name, sa.Text))
