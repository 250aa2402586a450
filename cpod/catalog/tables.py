"""The catalog's tables as they are after the newest migration."""

from pathlib import Path

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

# Migrations are named rNNNN_what.py.
REVISION = max(file.name[1:5] for file in (Path(__file__).parent / "migrations" / "versions").glob("r*.py"))

metadata = MetaData()

# One row. `epoch` grows with every change that running proxies must obey.
deployment = Table(
    "deployment",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("epoch", BigInteger, nullable=False),
    Column("org_id", Text),
)

# Running proxies, and the epoch that each one obeys.
proxies = Table(
    "proxies",
    metadata,
    Column("holder", Text, primary_key=True),
    Column("epoch", BigInteger, nullable=False),
    Column("lease_ms", Integer, nullable=False),
)

policies = Table(
    "policies",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("state", Text, nullable=False),
    Column("document", Text, nullable=False),
    Column("key_id", Text),  # The KEK generation that new pages are wrapped by.
    Column("on_hold", Boolean),  # True from `suspend` until `resume`.
    Column("term", Text),  # The signed Term in force.
    Column("next_term", Text),  # A newer one that puts destruction off, until k stores have it.
    Column("settled", Text),  # The PolicyRow.errand that every store has answered.
)

keks = Table(
    "keks",
    metadata,
    Column("id", Text, primary_key=True),
    Column("policy_id", Text, ForeignKey("policies.id"), nullable=False),
    Column("generation", Integer, nullable=False),
    Column("manifest", Text, nullable=False),
    UniqueConstraint("policy_id", "generation"),
)

pages = Table(
    "pages",
    metadata,
    Column("id", Text, primary_key=True),
    Column("key_id", Text, ForeignKey("keks.id"), primary_key=True, index=True),
    Column("policy_id", Text, ForeignKey("policies.id"), nullable=False),
    Column("wrapped", LargeBinary, nullable=False),
)

# Every key that a record has had. `is_current` is true or null, so the constraint admits one current key.
bindings = Table(
    "bindings",
    metadata,
    Column("key_ref", Text, primary_key=True),
    Column("record_id", Text, nullable=False),
    Column("policy_id", Text, nullable=False),
    Column("object", Text, nullable=False),
    Column("is_current", Boolean),
    UniqueConstraint("record_id", "policy_id", "is_current"),
    sqlite_with_rowid=False,
)

# Tokens that do not fit their field, by the short reference that Salesforce stores instead.
held = Table(
    "held",
    metadata,
    Column("reference", Text, primary_key=True),
    Column("key_ref", Text, nullable=False, index=True),
    Column("token", Text, nullable=False),
    sqlite_with_rowid=False,
)

# The search index's secrets for one KEK generation.
index_keys = Table(
    "index_keys",
    metadata,
    Column("key_id", Text, ForeignKey("keks.id"), primary_key=True),
    Column("wrapped", LargeBinary, nullable=False),
)

# Every token of a searchable or unique field, as Salesforce stores it.
index_entries = Table(
    "index_entries",
    metadata,
    Column("label", LargeBinary, primary_key=True),
    Column("key_id", Text, nullable=False),
    Column("key_ref", Text, nullable=False, index=True),
    Column("token", Text, nullable=False),
    sqlite_with_rowid=False,
)

# Fields of which a policy has sealed a value without indexing it.
index_gaps = Table(
    "index_gaps",
    metadata,
    Column("policy_id", Text, primary_key=True),
    Column("origin", Text, primary_key=True),
)

# Values on their way to Salesforce that at most one record may have.
claims = Table(
    "claims",
    metadata,
    Column("label", LargeBinary, primary_key=True),
    Column("key_id", Text, nullable=False),
    Column("key_ref", Text, nullable=False),
    Column("token", Text, nullable=False),
    Column("nonce", Text, nullable=False),
    Column("is_shared", Boolean, nullable=False),
    Column("expires_ms", BigInteger, nullable=False, index=True),
    sqlite_with_rowid=False,
)

# Policy fields that some caller's `describe` has shown to exist. It tells a typo from a hidden field.
seen_fields = Table("seen_fields", metadata, Column("origin", Text, primary_key=True))

# The audit log. Positions run from 0 without a gap.
events = Table(
    "events",
    metadata,
    Column("position", BigInteger, primary_key=True, autoincrement=False),
    Column("policy_id", Text, index=True),
    Column("entry", Text, nullable=False),
)
