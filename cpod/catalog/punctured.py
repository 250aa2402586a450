"""Queries on the keys that a newer copy of the catalog erased, and whose record this one does not know.

The stores' keyring says which keys are gone, but not whose they were. See `erasures.mark_punctured_keys`.
"""

from collections.abc import Collection

from sqlalchemy import Connection, select

from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.erasures import NO_RECORD
from cpod.catalog.tables import bindings, erased_keys

_OWNERLESS = select(erased_keys.c.key_ref).where(
    erased_keys.c.epoch == 0,
    erased_keys.c.record_id == NO_RECORD,
    ~select(bindings.c.key_ref).where(bindings.c.key_ref == erased_keys.c.key_ref).exists(),
)


def ownerless_among(db: Connection, key_refs: Collection[str]) -> set[str]:
    query = _OWNERLESS.where(erased_keys.c.key_ref.in_(WANTED))
    return {key_ref for (key_ref,) in select_in_chunks(db, query, key_refs)}


def has_ownerless_keys(db: Connection) -> bool:
    return db.scalar(_OWNERLESS.limit(1)) is not None
