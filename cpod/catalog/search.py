"""Queries on the blind index, which finds the tokens of a value without storing the value.

An entry's label is derived from the value's digest and a counter (`cpod.crypto.index`). The counters of one
value run from 0 with none missing, so its entries are found by trying labels in order, and no count is
stored.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from cpod.catalog import erasures, rotations
from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.database import insert_new
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import PolicyState
from cpod.catalog.records import KeyChanged
from cpod.catalog.tables import index_backlog, index_entries, index_gaps, index_keys, policies
from cpod.crypto.index import IndexKey


class BlindIndex(NamedTuple):
    """One policy's blind index under one generation, with the unwrapped key that derives its labels."""

    policy_id: str
    key_id: str
    key: IndexKey


class IndexEntry(NamedTuple):
    """A token to add to the blind index."""

    digest: bytes  # Of the origin and the lower-case value. It is not stored: labels are derived from it.
    key_ref: str
    token: str  # As Salesforce stores it.


class IndexGap(NamedTuple):
    """A field of which the policy has encrypted a value without indexing it, so that a search may miss it."""

    policy_id: str
    origin: str


class TooManyEntries(Exception):
    """A look-up would return more than its limit."""


_POLICY = select(policies.c.key_id, policies.c.state).where(policies.c.id == bindparam("id"))
_LOCKED_POLICY = _POLICY.with_for_update()


def require_current_key(db: Connection, policy_id: str, key_id: str, *, lock: bool = False) -> None:
    """Raises KeyChanged unless `key_id` is the current generation of a policy that has not ended.

    Entries written under a retired generation would be lost, and a search under one would miss entries.
    Writers pass `lock`, which locks the policy's row until the transaction ends.
    """
    row = db.execute(_LOCKED_POLICY if lock else _POLICY, {"id": policy_id}).first()
    if row is None or row.key_id != key_id or PolicyState(row.state).is_ended:
        raise KeyChanged


def wrapped_index_key(db: Connection, key_id: str) -> bytes | None:
    """Returns a generation's wrapped index key, or None if it has none yet."""
    return db.scalar(select(index_keys.c.wrapped).where(index_keys.c.key_id == key_id))


def add_index_key(db: Connection, policy_id: str, key_id: str, wrapped: bytes) -> bytes:
    """Stores an index key unless the generation has one. Returns the one that it has."""
    require_current_key(db, policy_id, key_id, lock=True)
    db.execute(insert_new(db, index_keys).values(key_id=key_id, wrapped=wrapped))
    return wrapped_index_key(db, key_id) or wrapped


_WANTED_LABELS = bindparam("wanted", expanding=True, type_=index_entries.c.label.type)
_ENTRIES = select(index_entries.c.label, index_entries.c.key_ref, index_entries.c.token).where(
    index_entries.c.label.in_(_WANTED_LABELS)
)
_INSERT = index_entries.insert()
_LABELS = select(index_entries.c.label).where(index_entries.c.label.in_(_WANTED_LABELS))
_TOKENS_OF_KEYS = select(index_entries.c.key_id, index_entries.c.token).where(
    index_entries.c.key_ref.in_(WANTED)
)


def find_entries(
    db: Connection, index: BlindIndex, digests: Collection[bytes], limit: int
) -> dict[bytes, list[tuple[str, str]]]:
    """Returns the key reference and token of each entry, by digest. Raises TooManyEntries past `limit`."""
    found: dict[bytes, list[tuple[str, str]]] = {digest: [] for digest in digests}
    may_have_more, start, end = list(found), 0, 2
    while may_have_more:
        positions = [(digest, counter) for digest in may_have_more for counter in range(start, end)]
        digest_of = dict(zip(index.key.labels(positions), (digest for digest, _ in positions), strict=True))
        for label, key_ref, token in select_in_chunks(db, _ENTRIES, digest_of):
            found[digest_of[label]].append((key_ref, token))
            limit -= 1
        if limit < 0:
            raise TooManyEntries
        may_have_more = [digest for digest in may_have_more if len(found[digest]) == end]
        start, end = end, end * 2
    return found


def append_entries(db: Connection, index: BlindIndex, new: Sequence[IndexEntry]) -> None:
    """Adds entries, except those whose token is indexed already or whose key is erased.

    Lock the policy first, with `require_current_key`.
    """
    erased = erasures.erased_among(db, {entry.key_ref for entry in new})
    new = [entry for entry in new if entry.key_ref not in erased]
    present = set(map(tuple, select_in_chunks(db, _TOKENS_OF_KEYS, {entry.key_ref for entry in new})))
    missing = list(
        {entry.token: entry for entry in new if (index.key_id, entry.token) not in present}.values()
    )
    _insert(db, index, missing, Counter(_count_entries(db, index.key, {entry.digest for entry in missing})))


def _insert(db: Connection, index: BlindIndex, new: Sequence[IndexEntry], counts: Counter[bytes]) -> None:
    positions = []
    for entry in new:
        positions.append((entry.digest, counts[entry.digest]))
        counts[entry.digest] += 1
    rows = [
        {"label": label, "key_id": index.key_id, "key_ref": entry.key_ref, "token": entry.token}
        for label, entry in zip(index.key.labels(positions), new, strict=True)
    ]
    if rows:
        # In label order, so that the order of writing says nothing about which entries belong together.
        rows.sort(key=itemgetter("label"))
        db.execute(_INSERT, rows)
        if rotations.is_copying(db, index.policy_id):
            backlog = [{"key_id": index.key_id, "label": row["label"]} for row in rows]
            db.execute(index_backlog.insert(), backlog)


def _count_entries(db: Connection, key: IndexKey, digests: Collection[bytes]) -> dict[bytes, int]:
    """Counts each digest's entries, by doubling the counter until a label is missing and then bisecting."""
    at_least: defaultdict[bytes, int] = defaultdict(int)
    at_most: dict[bytes, int] = {}
    while uncounted := [digest for digest in digests if at_least[digest] != at_most.get(digest)]:
        probes = [
            (digest, (at_least[digest] + at_most[digest]) // 2 if digest in at_most else 2 * at_least[digest])
            for digest in uncounted
        ]
        labels = key.labels(probes)
        taken = {label for (label,) in select_in_chunks(db, _LABELS, labels)}
        for label, (digest, counter) in zip(labels, probes, strict=True):
            if label in taken:
                at_least[digest] = counter + 1
            else:
                at_most[digest] = counter
    return at_most


def add_gaps(db: Connection, new: Sequence[IndexGap]) -> None:
    db.execute(insert_new(db, index_gaps), [gap._asdict() for gap in new])


_GAPS = select(index_gaps.c.policy_id).where(index_gaps.c.origin == bindparam("origin"))


def incomplete_policies(db: Connection, origin: str) -> set[str]:
    """Returns the ids of the policies whose index of this field has a gap."""
    return set(db.scalars(_GAPS, {"origin": origin}))


def close_gap(db: Connection, gap: IndexGap) -> int:
    """Removes a gap once every value of the field is indexed. Returns an epoch for `wait_for_proxies`."""
    db.execute(index_gaps.delete().filter_by(**gap._asdict()))
    return publish_epoch(db)
