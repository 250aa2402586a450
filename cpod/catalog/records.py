"""Rows that traffic reads and writes: key pages, bindings, held tokens, and what is known about the org."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import structlog
from sqlalchemy import BindParameter, Connection, bindparam, select

from cpod.catalog import erasures
from cpod.catalog.batches import select_in_chunks
from cpod.catalog.database import add_rows, insert_new
from cpod.catalog.policies import PolicyState
from cpod.catalog.tables import bindings, deployment, held, pages, policies, seen_fields
from cpod.crypto import tokens
from cpod.errors import Unavailable

log = structlog.get_logger()

_WANTED: BindParameter[Any] = bindparam("wanted", expanding=True)


class KeyChanged(Unavailable):
    """The catalog is ahead of this proxy's view. Nothing was stored, and following it is the remedy."""

    def __init__(self) -> None:
        super().__init__("The policy's key changed during this request. Try again.")


class StoredPage(NamedTuple):
    id: str
    key_id: str
    policy_id: str
    wrapped: bytes


class Binding(NamedTuple):
    key_ref: str
    record_id: str
    policy_id: str
    object: str


class HeldToken(NamedTuple):
    reference: str
    key_ref: str
    token: str


def add_pages(db: Connection, new: Sequence[StoredPage]) -> None:
    """Adds pages of one KEK, unless that KEK stopped being its policy's key in the meantime."""
    policy = select(policies.c.key_id, policies.c.state).where(policies.c.id == new[0].policy_id)
    if db.execute(policy.with_for_update(read=True)).first() != (new[0].key_id, PolicyState.ACTIVE):
        raise KeyChanged
    db.execute(pages.insert(), [page._asdict() for page in new])
    erasures.record_page_epochs(db, [page.id for page in new])


_PAGES = select(pages).where(pages.c.id.in_(_WANTED))


def find_pages(db: Connection, page_ids: Collection[str]) -> list[StoredPage]:
    """During a rotation a page comes twice, once under each generation."""
    return [StoredPage(*row) for row in select_in_chunks(db, _PAGES, page_ids)]


_PAGE_IDS = select(pages.c.id).where(pages.c.id.in_(_WANTED))


def stored_page_ids(db: Connection, page_ids: Collection[str]) -> set[str]:
    return {page_id for (page_id,) in select_in_chunks(db, _PAGE_IDS, page_ids)}


def bind_keys(db: Connection, new: Sequence[Binding]) -> None:
    """Binds keys to records. A key becomes current unless its record already has one."""
    if add_rows(db, bindings, [(*binding, True) for binding in new]) != len(new):
        add_rows(db, bindings, [(*binding, None) for binding in new])
        bound = records_of_keys(db, {binding.key_ref for binding in new})
        if others := [binding.record_id for binding in new if bound[binding.key_ref] != binding.record_id]:
            log.error("key_shared", records=others)
        new = [binding for binding in new if bound[binding.key_ref] == binding.record_id]
    erasures.erase_late_bound_keys(db, new)


_RECORDS = select(bindings.c.key_ref, bindings.c.record_id).where(bindings.c.key_ref.in_(_WANTED))


def records_of_keys(db: Connection, key_refs: Collection[str]) -> dict[str, str]:
    """Record ids, for those of the keys that are bound."""
    return dict(select_in_chunks(db, _RECORDS, key_refs))


_CURRENT = select(bindings.c.record_id, bindings.c.policy_id, bindings.c.key_ref).where(
    bindings.c.record_id.in_(_WANTED), bindings.c.is_current
)


def current_keys(db: Connection, record_ids: Collection[str]) -> dict[tuple[str, str], str]:
    """Key references by record id and policy id."""
    return {
        (record, policy): key_ref for record, policy, key_ref in select_in_chunks(db, _CURRENT, record_ids)
    }


def add_held_tokens(db: Connection, new: Sequence[HeldToken]) -> None:
    if gone := erasures.erased_among(db, {row.key_ref for row in new}):
        new = [row._replace(token=tokens.tombstone(row.token)) if row.key_ref in gone else row for row in new]
    if add_rows(db, held, new) == len(new):
        return
    # A reference has 75 bits. Should two tokens ever share one, the second must not be taken for stored.
    stored = find_held_tokens(db, [row.reference for row in new])
    if any(stored[row.reference] != row.token for row in new):
        raise Unavailable("Two values drew the same short reference. Nothing was written.")


_HELD = select(held.c.reference, held.c.token).where(held.c.reference.in_(_WANTED))


def find_held_tokens(db: Connection, references: Collection[str]) -> dict[str, str]:
    return dict(select_in_chunks(db, _HELD, references))


def pin_org(db: Connection, org_id: str) -> str:
    """Pins `org_id` unless an org is pinned already. Returns the pinned one."""
    if db.execute(deployment.update().where(deployment.c.org_id.is_(None)).values(org_id=org_id)).rowcount:
        log.info("org_pinned", org_id=org_id)
    return str(db.scalar(select(deployment.c.org_id)))


def mark_fields_seen(db: Connection, origins: Collection[str]) -> set[str]:
    """Records that these fields exist in the org. Returns all that are known to."""
    if origins:
        db.execute(insert_new(db, seen_fields), [{"origin": origin} for origin in origins])
    return set(db.scalars(select(seen_fields.c.origin)))


def may_have_tokens(db: Connection, policy_id: str, origin: str) -> bool:
    """Whether the policy has made any data key, and the field is known to exist in the org."""
    has_keys = select(pages.c.id).where(pages.c.policy_id == policy_id).exists()
    exists_in_org = select(seen_fields.c.origin).where(seen_fields.c.origin == origin).exists()
    return all(db.execute(select(has_keys, exists_in_org)).one())
