"""Claims: who is about to write a value that at most one record may have.

A shared claim offers its unbound key and its token to other writers, so that Salesforce sees one value and
settles the race itself. It ends when the key is bound. Any other claim makes them wait until it is released.
"""

import time
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from cpod.catalog.batches import select_in_chunks
from cpod.catalog.tables import bindings, claims

# An ended claim stays for a while, to tell a slow writer that its look-up has been overtaken.
_KEPT_MS = 3_600_000
_WANTED = claims.c.label.in_(bindparam("wanted", expanding=True))
_CLAIMS = (
    select(claims, bindings.c.record_id)
    .outerjoin(bindings, bindings.c.key_ref == claims.c.key_ref)
    .where(_WANTED)
)
_FORGET = claims.delete().where(claims.c.expires_ms < bindparam("before"))
_REMOVE = claims.delete().where(claims.c.label == bindparam("old"))
_ADD = claims.insert()
_RELEASE = claims.update().where(claims.c.label == bindparam("held"), claims.c.nonce == bindparam("holder"))


class Claim(NamedTuple):
    label: bytes
    key_id: str
    key_ref: str
    token: str
    nonce: str
    is_shared: bool
    expires_ms: int


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def find_claims(db: Connection, labels: Collection[bytes]) -> dict[bytes, tuple[Claim, bool]]:
    """Each label's claim, and whether it is still live."""
    now = now_ms()
    return {
        row.label: (Claim(*row[:-1]), row.expires_ms > now and not (row.is_shared and row.record_id))
        for row in select_in_chunks(db, _CLAIMS, labels)
    }


def put_claims(db: Connection, new: Sequence[Claim]) -> None:
    if new:
        db.execute(_FORGET, {"before": now_ms() - _KEPT_MS})
        db.execute(_REMOVE, [{"old": claim.label} for claim in new])
        db.execute(_ADD, [claim._asdict() for claim in new])


def drop_claims(db: Connection, held: Sequence[Claim]) -> None:
    now = now_ms()
    db.execute(_RELEASE, [{"held": claim.label, "holder": claim.nonce, "expires_ms": now} for claim in held])
