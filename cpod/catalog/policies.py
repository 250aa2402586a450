"""Queries on policies and on the generations of their keys."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, Select, select

from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.tables import keks, pages, policies, record_counts
from cpod.errors import CpodError

_RESERVED = 0  # In place of a generation's number. See `reserve_key_id`.


class PolicyState(StrEnum):
    """Where a policy is in its life cycle. `cpod.state.lifecycle` has the transitions."""

    ACTIVE = "active"
    SUSPENDED = "suspended"
    SCHEDULED = "scheduled"  # Suspended, and the stores will destroy the key unless told otherwise.
    REVOKING = "revoking"  # Destruction is ordered but not yet shown to be complete.
    DESTROYED = "destroyed"

    @property
    def is_ended(self) -> bool:
        """Whether the key is destroyed or being destroyed, so that there is no way back."""
        return self in (PolicyState.REVOKING, PolicyState.DESTROYED)


@dataclass(frozen=True, slots=True)
class PolicyRow:
    """A policy as the catalog stores it. Nothing in it has been parsed or checked against a signature."""

    id: str
    name: str
    state: PolicyState
    document: str  # Policy.to_json()
    key_id: str | None  # The current generation. None only in the transaction that adds the policy.
    manifest: str | None  # That generation's signed manifest, as JSON.
    is_suspended: bool = False  # True from `cpod suspend` until `cpod resume`.
    schedule: str | None = None  # The signed destruction schedule in force, as JSON.
    next_schedule: str | None = None  # A newer one that postpones destruction, until k stores have it.
    confirmed_fact: str | None = None  # The last `fact_to_confirm` that every store has confirmed.
    restored_epoch: int | None = None  # From a restore that may have lost keys, until the next rotation.

    @property
    def fact_to_confirm(self) -> str | None:
        """A name for what every store must confirm about this policy, or None if there is nothing.

        An ended policy needs each store's receipt, and any other needs each store to have its latest
        schedule. The name changes with the schedule and with the generation, whose stores may differ, so that
        an earlier confirmation stops counting.
        """
        if self.state.is_ended:
            return f"receipts:{self.key_id}"
        latest = self.next_schedule or self.schedule
        return latest and f"term:{self.key_id}:{hashlib.sha256(latest.encode()).hexdigest()}"


_ROWS = select(policies, keks.c.manifest).outerjoin(keks, keks.c.id == policies.c.key_id)


def list_policies(db: Connection) -> list[PolicyRow]:
    """Returns every policy, ended ones too, in order of name."""
    return [_policy_row(row) for row in db.execute(_ROWS.order_by(policies.c.name))]


def get_policy(db: Connection, name: str) -> PolicyRow:
    row = db.execute(_ROWS.where(policies.c.name == name)).first()
    if row is None:
        raise CpodError(f"There is no policy named {name!r}. `cpod status` lists them.")
    return _policy_row(row)


def _policy_row(row: Row[Any]) -> PolicyRow:
    return PolicyRow(
        id=row.id,
        name=row.name,
        state=PolicyState(row.state),
        document=row.document,
        key_id=row.key_id,
        manifest=row.manifest,
        is_suspended=bool(row.on_hold),
        schedule=row.term,
        next_schedule=row.next_term,
        confirmed_fact=row.settled,
        restored_epoch=row.restored_epoch,
    )


def derive_policy_id(deployment_key: str, name: str) -> str:
    """Returns the id that a policy of this name has in this deployment.

    It is always the same, so that the stores recognise a policy that a restored catalog has lost.
    """
    return hashlib.sha256(f"cpod/policy-id/v1 {deployment_key} {name.lower()}".encode()).hexdigest()[:16]


def add_policy(db: Connection, name: str, document: str, policy_id: str | None = None) -> str:
    """Adds an active policy and returns its id. Give it a key in the same transaction."""
    policy_id = policy_id or secrets.token_hex(8)
    db.execute(policies.insert().values(id=policy_id, name=name, state=PolicyState.ACTIVE, document=document))
    return policy_id


def update_policy(db: Connection, policy_id: str, **columns: str | int | None) -> None:
    """Sets columns of a policy's row. The keywords are the column names of `tables.policies`."""
    db.execute(policies.update().where(policies.c.id == policy_id).values(**columns))


def owners_of_pages(db: Connection, page_ids: Sequence[str]) -> dict[str, str]:
    """Returns the id of each key page's policy, by page id."""
    query = select(pages.c.id, pages.c.policy_id).where(pages.c.id.in_(WANTED))
    return dict(select_in_chunks(db, query, page_ids))


def count_records(db: Connection, policy_id: str) -> dict[str, int]:
    """Returns how many records have a key of this policy, by lower-case object name."""
    rows = db.execute(select(record_counts).where(record_counts.c.policy_id == policy_id))
    return {row.object: row.records for row in rows}


def reserve_key_id(db: Connection, policy_id: str, key_id: str) -> None:
    """Lets rows refer to a key that a rotation has made, and has yet to place. It is no generation so far."""
    db.execute(keks.insert().values(id=key_id, policy_id=policy_id, generation=_RESERVED, manifest=""))


def reserved_key_ids(db: Connection, policy_id: str) -> Sequence[str]:
    return db.scalars(
        select(keks.c.id).where(keks.c.policy_id == policy_id, keks.c.generation == _RESERVED)
    ).all()


def add_generation(db: Connection, policy_id: str, key_id: str, generation: int, manifest: str) -> None:
    values = {"policy_id": policy_id, "generation": generation, "manifest": manifest}
    is_reserved = keks.c.id == key_id, keks.c.generation == _RESERVED
    if not db.execute(keks.update().where(*is_reserved).values(values)).rowcount:
        db.execute(keks.insert().values(id=key_id, **values))


def remove_generations(db: Connection, key_ids: Sequence[str]) -> None:
    """Removes generations or reserved keys with their pages. No other row may still refer to them."""
    db.execute(pages.delete().where(pages.c.key_id.in_(key_ids)))
    db.execute(keks.delete().where(keks.c.id.in_(key_ids)))


def set_confirmed(db: Connection, key_ids: Sequence[str], *, is_confirmed: bool = True) -> None:
    """Notes whether all the stores of these generations are known to have destroyed them."""
    for key_id in key_ids:
        db.execute(keks.update().where(keks.c.id == key_id).values(is_confirmed=int(is_confirmed)))


def has_pages(db: Connection, key_id: str) -> bool:
    return db.scalar(select(pages.c.id).where(pages.c.key_id == key_id).limit(1)) is not None


def list_manifests(db: Connection, policy_id: str, first: int = 1, last: int | None = None) -> Sequence[str]:
    """Returns the signed manifests of a policy's generations from `first` to `last`, oldest first."""
    query = _manifests_of(policy_id).where(keks.c.generation >= max(first, _RESERVED + 1))
    if last is not None:
        query = query.where(keks.c.generation <= last)
    return db.scalars(query.order_by(keks.c.generation)).all()


def list_outstanding_manifests(db: Connection, policy_id: str) -> list[str]:
    """Returns those of the generations that are not confirmed, and the newest in any case, oldest first."""
    of_policy = _manifests_of(policy_id).where(keks.c.generation > _RESERVED)
    unconfirmed = db.scalars(of_policy.where(keks.c.is_confirmed == 0).order_by(keks.c.generation)).all()
    newest = db.scalars(of_policy.order_by(keks.c.generation.desc()).limit(1)).all()
    return list(dict.fromkeys([*unconfirmed, *newest]))


def _manifests_of(policy_id: str) -> Select[str]:
    return select(keks.c.manifest).where(keks.c.policy_id == policy_id)
