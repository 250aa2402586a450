"""The search index, and claims on values."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "index_keys",
        sa.Column("key_id", sa.Text, sa.ForeignKey("keks.id"), primary_key=True),
        sa.Column("wrapped", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "index_entries",
        sa.Column("label", sa.LargeBinary, primary_key=True),
        sa.Column("key_id", sa.Text, nullable=False),
        sa.Column("key_ref", sa.Text, nullable=False, index=True),
        sa.Column("token", sa.Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "claims",
        sa.Column("label", sa.LargeBinary, primary_key=True),
        sa.Column("key_id", sa.Text, nullable=False),
        sa.Column("key_ref", sa.Text, nullable=False),
        sa.Column("token", sa.Text, nullable=False),
        sa.Column("nonce", sa.Text, nullable=False),
        sa.Column("is_shared", sa.Boolean, nullable=False),
        sa.Column("expires_ms", sa.BigInteger, nullable=False, index=True),
        sqlite_with_rowid=False,
    )
    gaps = op.create_table(
        "index_gaps",
        sa.Column("policy_id", sa.Text, primary_key=True),
        sa.Column("origin", sa.Text, primary_key=True),
    )
    # Whatever has been sealed until now has no entry.
    used = sa.text("SELECT id, document FROM policies WHERE id IN (SELECT policy_id FROM pages)")
    rows = [
        {"policy_id": policy_id, "origin": f"{object_name}.{field_name}".lower()}
        for policy_id, document in op.get_bind().execute(used)
        for object_name, entry in json.loads(document)["objects"].items()
        for field_name in entry["fields"]
    ]
    op.bulk_insert(gaps, rows)
