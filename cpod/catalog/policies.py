"""Policy rows."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, distinct, func, select

from cpod.catalog.tables import bindings, keks, pages, policies
from cpod.errors import CpodError


class PolicyState(StrEnum):
    ACTIVE = "active"
    SUSPENDED = "suspended"
    SCHEDULED = "scheduled"  # Suspended, and the stores will destroy the key unless told otherwise.
    REVOKING = "revoking"  # Destruction is ordered but not yet shown to be complete.
    DESTROYED = "destroyed"

    @property
    def is_ended(self) -> bool:
        """Whether there is no way back."""
        return self in (PolicyState.REVOKING, PolicyState.DESTROYED)


@dataclass(frozen=True, slots=True)
class PolicyRow:
    id: str
    name: str
    state: PolicyState
    document: str  # Policy.to_json()
    key_id: str | None
    manifest: str | None  # Of the current KEK generation.
    on_hold: bool = False
    term: str | None = None
    next_term: str | None = None
    settled: str | None = None

    @property
    def store_task(self) -> str | None:
        """Names what every store must confirm. It changes with the term and with the key's stores."""
        if self.state.is_ended:
            return f"receipts:{self.key_id}"
        term = self.next_term or self.term
        return term and f"term:{self.key_id}:{hashlib.sha256(term.encode()).hexdigest()}"


_BATCH = 500
_ROWS = select(policies, keks.c.manifest).outerjoin(keks, keks.c.id == policies.c.key_id)


def list_policies(db: Connection) -> list[PolicyRow]:
    return [_read(row) for row in db.execute(_ROWS.order_by(policies.c.name))]


def get_policy(db: Connection, name: str) -> PolicyRow:
    row = db.execute(_ROWS.where(policies.c.name == name)).first()
    if row is None:
        raise CpodError(f"There is no policy named {name!r}. `cpod status` lists them.")
    return _read(row)


def _read(row: Row[Any]) -> PolicyRow:
    return PolicyRow(**{**row._asdict(), "state": PolicyState(row.state), "on_hold": bool(row.on_hold)})


def derive_policy_id(deployment_key: str, name: str) -> str:
    """A name always has the same id, so the stores know a policy again that a restored catalog has lost."""
    return hashlib.sha256(f"cpod/policy-id/v1 {deployment_key} {name.lower()}".encode()).hexdigest()[:16]


def add_policy(db: Connection, name: str, document: str, policy_id: str | None = None) -> str:
    """Adds an active policy and returns its id. Give it a key in the same transaction."""
    policy_id = policy_id or secrets.token_hex(8)
    db.execute(policies.insert().values(id=policy_id, name=name, state=PolicyState.ACTIVE, document=document))
    return policy_id


def update_policy(db: Connection, policy_id: str, **columns: str | bool | None) -> None:
    db.execute(policies.update().where(policies.c.id == policy_id).values(**columns))


def owners_of_pages(db: Connection, page_ids: Sequence[str]) -> dict[str, str]:
    """The id of each page's policy."""
    query = select(pages.c.id, pages.c.policy_id)
    batches = (page_ids[start : start + _BATCH] for start in range(0, len(page_ids), _BATCH))
    return {row.id: row.policy_id for ids in batches for row in db.execute(query.where(pages.c.id.in_(ids)))}


def count_records(db: Connection, policy_id: str) -> dict[str, int]:
    """How many records have a key of this policy, by lower-case object name."""
    query = (
        select(bindings.c.object, func.count(distinct(bindings.c.record_id)))
        .where(bindings.c.policy_id == policy_id)
        .group_by(bindings.c.object)
    )
    return {name: count for name, count in db.execute(query)}  # noqa: C416 - dict() mistakes a Result for a mapping


def add_generation(db: Connection, policy_id: str, key_id: str, generation: int, manifest: str) -> None:
    db.execute(keks.insert().values(id=key_id, policy_id=policy_id, generation=generation, manifest=manifest))


def list_manifests(db: Connection, policy_id: str) -> Sequence[str]:
    """The signed manifest of each generation of a policy's key, oldest first."""
    query = select(keks.c.manifest).where(keks.c.policy_id == policy_id).order_by(keks.c.generation)
    return db.scalars(query).all()
