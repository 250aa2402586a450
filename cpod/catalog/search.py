"""Rows of the search index. A value's entries are numbered from 0 without a gap, so none needs a count."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from cpod.catalog import erasures, rotations
from cpod.catalog.batches import select_in_chunks
from cpod.catalog.database import insert_new
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import PolicyState
from cpod.catalog.records import KeyChanged
from cpod.catalog.tables import index_entries, index_gaps, index_keys, policies
from cpod.crypto.index import IndexKey


class BlindIndex(NamedTuple):
    """One policy's index under one KEK generation."""

    policy_id: str
    key_id: str
    key: IndexKey


class IndexEntry(NamedTuple):
    digest: bytes
    key_ref: str
    token: str  # As Salesforce stores it.


class IndexGap(NamedTuple):
    """The policy has sealed a value of this field without indexing it."""

    policy_id: str
    origin: str


class TooManyEntries(Exception):
    """A look-up would return more than its limit."""


_POLICY = select(policies.c.key_id, policies.c.state).where(policies.c.id == bindparam("id"))
_LOCKED_POLICY = _POLICY.with_for_update()


def require_current_key(db: Connection, policy_id: str, key_id: str, *, lock: bool = False) -> None:
    """Rows of a retired generation would be lost, and reading them would give a short answer."""
    row = db.execute(_LOCKED_POLICY if lock else _POLICY, {"id": policy_id}).first()
    if row is None or row.key_id != key_id or PolicyState(row.state).is_ended:
        raise KeyChanged


def wrapped_index_key(db: Connection, key_id: str) -> bytes | None:
    return db.scalar(select(index_keys.c.wrapped).where(index_keys.c.key_id == key_id))


def add_index_key(db: Connection, policy_id: str, key_id: str, wrapped: bytes) -> bytes:
    """Stores an index key unless the generation has one. Returns the one that it has."""
    require_current_key(db, policy_id, key_id, lock=True)
    db.execute(insert_new(db, index_keys).values(key_id=key_id, wrapped=wrapped))
    return wrapped_index_key(db, key_id) or wrapped


_WANTED = bindparam("wanted", expanding=True, type_=index_entries.c.label.type)
_ENTRIES = select(index_entries.c.label, index_entries.c.key_ref, index_entries.c.token).where(
    index_entries.c.label.in_(_WANTED)
)
_INSERT = index_entries.insert()
_LABELS = select(index_entries.c.label).where(index_entries.c.label.in_(_WANTED))
_OF_KEYS = select(index_entries.c.key_id, index_entries.c.token).where(
    index_entries.c.key_ref.in_(bindparam("wanted", expanding=True))
)


def find_entries(
    db: Connection, index: BlindIndex, digests: Collection[bytes], limit: int
) -> dict[bytes, list[tuple[str, str]]]:
    """The key reference and token of each entry, by digest."""
    found: dict[bytes, list[tuple[str, str]]] = {digest: [] for digest in digests}
    open_ended, start, end = list(found), 0, 2
    while open_ended:
        positions = [(digest, counter) for digest in open_ended for counter in range(start, end)]
        digest_of = dict(zip(index.key.labels(positions), (digest for digest, _ in positions), strict=True))
        for label, key_ref, token in select_in_chunks(db, _ENTRIES, digest_of):
            found[digest_of[label]].append((key_ref, token))
            limit -= 1
        if limit < 0:
            raise TooManyEntries
        open_ended, start, end = [digest for digest in open_ended if len(found[digest]) == end], end, end * 2
    return found


def append_entries(db: Connection, index: BlindIndex, new: Sequence[IndexEntry]) -> None:
    """Adds the entries whose token has none. Lock the policy first, with `require_current`."""
    gone = erasures.erased_among(db, {entry.key_ref for entry in new})
    new = [entry for entry in new if entry.key_ref not in gone]
    present = set(map(tuple, select_in_chunks(db, _OF_KEYS, {entry.key_ref for entry in new})))
    missing = list(
        {entry.token: entry for entry in new if (index.key_id, entry.token) not in present}.values()
    )
    _insert(db, index, missing, Counter(_counts(db, index.key, {entry.digest for entry in missing})))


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
            db.execute(rotations.index_backlog.insert(), backlog)


def _counts(db: Connection, key: IndexKey, digests: Collection[bytes]) -> dict[bytes, int]:
    """How many entries each digest has: by doubling until one is missing, and then by halving."""
    at_least: defaultdict[bytes, int] = defaultdict(int)
    at_most: dict[bytes, int] = {}
    while unsettled := [digest for digest in digests if at_least[digest] != at_most.get(digest)]:
        probes = [
            (digest, (at_least[digest] + at_most[digest]) // 2 if digest in at_most else 2 * at_least[digest])
            for digest in unsettled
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
    """The ids of the policies whose index of this field has a gap."""
    return set(db.scalars(_GAPS, {"origin": origin}))


def close_gap(db: Connection, gap: IndexGap) -> int:
    """For a job that has indexed every value of a field. Pass the result to `wait_for_proxies`."""
    db.execute(index_gaps.delete().filter_by(**gap._asdict()))
    return publish_epoch(db)
