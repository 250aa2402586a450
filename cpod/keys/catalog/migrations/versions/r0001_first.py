"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    deployment = op.create_table(
        "deployment",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("epoch", sa.BigInteger, nullable=False),
        sa.Column("org_id", sa.Text),
    )
    op.bulk_insert(deployment, [{"id": 1, "epoch": 0}])
    op.create_table(
        "proxies",
        sa.Column("holder", sa.Text, primary_key=True),
        sa.Column("epoch", sa.BigInteger, nullable=False),
        sa.Column("lease_ms", sa.Integer, nullable=False),
    )
    op.create_table(
        "policies",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("document", sa.Text, nullable=False),
        sa.Column("key_id", sa.Text),
    )
    op.create_table(
        "keks",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("policy_id", sa.Text, sa.ForeignKey("policies.id"), nullable=False),
        sa.Column("generation", sa.Integer, nullable=False),
        sa.Column("manifest", sa.Text, nullable=False),
        sa.UniqueConstraint("policy_id", "generation"),
    )
    op.create_table(
        "pages",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("key_id", sa.Text, sa.ForeignKey("keks.id"), primary_key=True, index=True),
        sa.Column("policy_id", sa.Text, sa.ForeignKey("policies.id"), nullable=False),
        sa.Column("wrapped", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "bindings",
        sa.Column("key_ref", sa.Text, primary_key=True),
        sa.Column("record_id", sa.Text, nullable=False),
        sa.Column("policy_id", sa.Text, nullable=False),
        sa.Column("object", sa.Text, nullable=False),
        sa.Column("is_current", sa.Boolean),
        sa.UniqueConstraint("record_id", "policy_id", "is_current"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "held",
        sa.Column("reference", sa.Text, primary_key=True),
        sa.Column("key_ref", sa.Text, nullable=False, index=True),
        sa.Column("token", sa.Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table("seen_fields", sa.Column("origin", sa.Text, primary_key=True))
    op.create_table(
        "events",
        sa.Column("position", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("policy_id", sa.Text, index=True),
        sa.Column("entry", sa.Text, nullable=False),
    )
