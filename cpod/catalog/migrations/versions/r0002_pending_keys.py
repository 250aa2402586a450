"""Pending keys, copies and links between records."""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Integer, Text

revision = "0002"
down_revision = "0001"

# Compared byte by byte on both engines, whatever the server's locale.
_TEXT = Text().with_variant(Text(collation="C"), "postgresql")


def _key(name: str, *, index: bool = False) -> Column[Any]:
    return Column(name, _TEXT, primary_key=True, index=index)


def _required(name: str, kind: Any = _TEXT, *, index: bool = False) -> Column[Any]:
    return Column(name, kind, nullable=False, index=index)


def upgrade() -> None:
    op.create_table(
        "page_usage",
        _key("id"),
        _required("policy_id"),
        _required("object"),
        _required("for_creates", Boolean),
        _required("size", Integer),
        _required("used", Integer),
        Column("proxy_id", _TEXT),
        _required("opened_ms", BigInteger),
        _required("lands_until_ms", BigInteger),
        _required("in_unknown_job", Boolean),
        _required("is_settled", Boolean, index=True),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "copies",
        _key("key_ref"),
        _key("record_id", index=True),
        _required("object"),
        _required("state"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "record_links",
        _key("record_id"),
        _key("other_id", index=True),
        _required("object"),
        _required("other_object"),
        sqlite_with_rowid=False,
    )
    op.create_table("walk_cursors", _key("scope"), _required("since"))
    op.create_index("ix_bulk_keys_key_ref", "bulk_keys", ["key_ref"])
    op.add_column("erased_keys", Column("was_sent", Boolean))
    op.add_column("erased_records", Column("findings", _TEXT))
    # A scan listed here the unbound keys that it saw in several records. The next one binds them, as copies.
    op.drop_table("shared_keys")
