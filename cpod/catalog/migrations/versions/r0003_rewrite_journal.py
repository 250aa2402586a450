"""The journal of migrations and releases, the locks of erasures, and the records that a walk reads again."""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Text

revision = "0003"
down_revision = "0002"

# Compared byte by byte on both engines, whatever the server's locale.
_TEXT = Text().with_variant(Text(collation="C"), "postgresql")


def _key(name: str) -> Column[Any]:
    return Column(name, _TEXT, primary_key=True)


def _required(name: str, kind: Any = _TEXT) -> Column[Any]:
    return Column(name, kind, nullable=False)


def upgrade() -> None:
    op.create_table(
        "rewrite_journal",
        _key("record_id"),
        _key("field"),
        _required("object"),
        _required("token"),
        _required("was_clear", Boolean),
        _required("epoch", BigInteger),
        _required("is_started", Boolean),
        Column("clear_job_id", _TEXT),
        _required("lands_until_ms", BigInteger),
        Column("found_digest", _TEXT),
        Column("found_modstamp", _TEXT),
        Column("read_modstamp", _TEXT),
    )
    op.create_table(
        "erasure_locks",
        _key("record_id"),
        _key("lock_id"),
        _required("expires_ms", BigInteger),
        sqlite_with_rowid=False,
    )
    op.create_table("walk_revisits", _key("scope"), _key("record_id"), sqlite_with_rowid=False)
