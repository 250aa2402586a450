"""Tree pages and keyrings, index labels apart from their tokens, counts of records, and two more times."""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Column, ForeignKey, Integer, LargeBinary, Text

revision = "0004"
down_revision = "0003"

# Compared byte by byte on both engines, whatever the server's locale.
_TEXT = Text().with_variant(Text(collation="C"), "postgresql")


def _key(name: str, kind: Any = _TEXT, *more: Any) -> Column[Any]:
    return Column(name, kind, *more, primary_key=True, autoincrement=False)


def _required(name: str, kind: Any = _TEXT) -> Column[Any]:
    return Column(name, kind, nullable=False)


def upgrade() -> None:
    op.add_column("policies", Column("restored_epoch", BigInteger))
    op.add_column("rewrite_journal", Column("unlocked_ms", BigInteger))
    op.add_column("pages", Column("slots", LargeBinary))
    op.create_table(
        "keyrings",
        _key("key_id", _TEXT, ForeignKey("keks.id")),
        _required("sequence", BigInteger),
        _required("sha256"),
        _required("missing_pages", Integer),
        _required("content", LargeBinary),
    )

    op.create_table(
        "index_tokens", _key("key_ref"), _key("number", Integer), _required("token"), sqlite_with_rowid=False
    )
    op.create_table(
        "index_labels",
        _key("key_tag"),
        _key("label", LargeBinary),
        _required("key_ref"),
        _required("number", Integer),
        sqlite_with_rowid=False,
    )
    op.execute(
        """INSERT INTO index_tokens (key_ref, number, token)
        SELECT key_ref, row_number() OVER (PARTITION BY key_ref ORDER BY token) - 1, token
        FROM (SELECT DISTINCT key_ref, token FROM index_entries) AS entries"""
    )
    op.execute(
        """INSERT INTO index_labels (key_tag, label, key_ref, number)
        SELECT substr(entries.key_id, 1, 16), entries.label, entries.key_ref, tokens.number
        FROM index_entries AS entries
        JOIN index_tokens AS tokens ON tokens.key_ref = entries.key_ref AND tokens.token = entries.token
        ORDER BY 1, 2"""
    )
    op.drop_table("index_entries")

    op.create_table("record_counts", _key("policy_id"), _key("object"), _required("records", BigInteger))
    op.execute(
        """INSERT INTO record_counts (policy_id, object, records)
        SELECT policy_id, object, count(DISTINCT record_id) FROM bindings GROUP BY policy_id, object"""
    )
