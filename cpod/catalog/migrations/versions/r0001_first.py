"""The first schema."""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, ForeignKey, Integer, LargeBinary, Text, UniqueConstraint

revision = "0001"
down_revision = None

# Compared byte by byte on both engines, whatever the server's locale.
_TEXT = Text().with_variant(Text(collation="C"), "postgresql")


def _key(name: str, kind: Any = _TEXT, *more: Any, index: bool = False) -> Column[Any]:
    return Column(name, kind, *more, primary_key=True, autoincrement=False, index=index)


def _required(name: str, kind: Any = _TEXT, *more: Any, **options: Any) -> Column[Any]:
    return Column(name, kind, *more, nullable=False, **options)


def upgrade() -> None:
    op.create_table(
        "accesses",
        _key("hour"),
        _key("user_id"),
        _key("token_id"),
        _key("field"),
        _required("username"),
        _required("token_name"),
        _required("opened", BigInteger),
        _required("restricted", BigInteger),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "approval_requests", _key("subject"), _required("document"), _required("summary"), _required("sequel")
    )
    op.create_table(
        "bindings",
        _key("key_ref"),
        _required("record_id"),
        _required("policy_id"),
        _required("object"),
        Column("is_current", Boolean),
        UniqueConstraint("record_id", "policy_id", "is_current"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "bulk_jobs",
        _key("id"),
        _required("object"),
        _required("operation"),
        _required("key_field"),
        _required("content_type"),
        _required("delimiter"),
        _required("expires", BigInteger, index=True),
    )
    op.create_table(
        "bulk_keys",
        _key("job_id"),
        _key("batch_id"),
        _key("key_ref"),
        _key("row_number", Integer),
        _required("policy_id"),
        _required("object"),
        sqlite_with_rowid=False,
    )
    op.create_table("bulk_sent_tokens", _key("job_id"), _key("token"), sqlite_with_rowid=False)
    op.create_table(
        "claims",
        _key("label", LargeBinary),
        _required("key_id"),
        _required("key_ref"),
        _required("token"),
        _required("nonce"),
        _required("is_shared", Boolean),
        _required("expires_ms", BigInteger, index=True),
        sqlite_with_rowid=False,
    )
    op.create_table("clean_fields", _key("policy_id"), _key("origin"), _required("scope"))
    op.create_table("clients", _key("id"), _required("statement"))
    op.create_table("deletions", _key("object"), _key("record_id"), sqlite_with_rowid=False)
    op.create_table(
        "deployment", _key("id", Integer), _required("epoch", BigInteger), Column("org_id", _TEXT)
    )
    op.create_table(
        "erased_keys",
        _key("key_ref"),
        _required("page_id", index=True),
        _required("policy_id"),
        _required("record_id"),
        _required("object"),
        _required("epoch", BigInteger, index=True),
        Column("salt", _TEXT),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "erased_records",
        _key("record_id"),
        _key("object"),
        _required("epoch", BigInteger, index=True),
        _required("salt"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "events", _key("position", BigInteger), Column("policy_id", _TEXT, index=True), _required("entry")
    )
    op.create_table(
        "held",
        _key("reference"),
        _required("key_ref", index=True),
        _required("token"),
        sqlite_with_rowid=False,
    )
    op.create_table("holder_lists", _key("key_id"), _required("document"))
    op.create_table("index_backlog", _key("key_id"), _key("label", LargeBinary), sqlite_with_rowid=False)
    op.create_table(
        "index_entries",
        _key("label", LargeBinary),
        _required("key_id"),
        _required("key_ref", index=True),
        _required("token"),
        sqlite_with_rowid=False,
    )
    op.create_table("index_gaps", _key("policy_id"), _key("origin"))
    op.create_table("jwt_keys", _key("hour", BigInteger), _required("secret", LargeBinary))
    op.create_table(
        "page_births", _key("id"), _required("epoch", BigInteger, index=True), sqlite_with_rowid=False
    )
    op.create_table(
        "policies",
        _key("id"),
        _required("name", unique=True),
        _required("state"),
        _required("document"),
        Column("key_id", _TEXT),
        Column("on_hold", Boolean),
        Column("term", _TEXT),
        Column("next_term", _TEXT),
        Column("settled", _TEXT),
    )
    op.create_table("proxies", _key("holder"), _required("epoch", BigInteger), _required("lease_ms", Integer))
    op.create_table("rewrite_cursors", _key("scope"), _required("last_id"))
    op.create_table(
        "rewrite_fences",
        _key("holder"),
        _required("record_ids"),
        _required("expires_ms", BigInteger),
        Column("job_id", _TEXT),
    )
    op.create_table(
        "rotations",
        _key("key_id"),
        _required("policy_id", index=True),
        _required("old_key_id"),
        _required("epoch", BigInteger),
        _required("phase"),
        _required("strays"),
    )
    op.create_table("seen_fields", _key("origin"))
    op.create_table("shared_keys", _key("key_ref"))
    op.create_table("sweeps", _key("object"), _required("swept_at"))
    op.create_table(
        "waiting_entries",
        _key("digest"),
        _required("token"),
        _required("policy_id", index=True),
        _required("origin"),
        _required("key_ref"),
    )
    op.create_table("witnesses", _key("store"), _required("size", BigInteger))
    op.create_table(
        "keks",
        _key("id"),
        _required("policy_id", _TEXT, ForeignKey("policies.id")),
        _required("generation", Integer),
        _required("manifest"),
        UniqueConstraint("policy_id", "generation"),
    )
    op.create_table(
        "index_keys", _key("key_id", _TEXT, ForeignKey("keks.id")), _required("wrapped", LargeBinary)
    )
    op.create_table(
        "pages",
        _key("id"),
        _key("key_id", _TEXT, ForeignKey("keks.id"), index=True),
        _required("policy_id", _TEXT, ForeignKey("policies.id")),
        _required("wrapped", LargeBinary),
    )
    op.execute("INSERT INTO deployment (id, epoch) VALUES (1, 0)")
