"""Which stores have signed for a key's destruction in the audit log, and how far back their spans reach."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar

from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.formats import LeasesEnded, Manifest, Receipt
from cpod_keystore.protocol.statements import Json

_Evidence = TypeVar("_Evidence", Receipt, LeasesEnded)

# Upkeep asks at every poll, and checking a statement is slow. So a process remembers a hash of all that went
# into each check that passed. A changed byte in the entry, the manifest or the key gives another hash.
_verified: set[bytes] = set()


class SpanStart(NamedTuple):
    """Where the run of generations begins that a store's statement about leases covers."""

    first: int
    previous: str | None  # The digest of the manifest before that generation.
    has_span: bool  # A statement of version 1 has none, and covers only its own generation.

    @classmethod
    def of(cls, key: Manifest, statement: Json) -> Self:
        if span := statement.get("span"):
            return cls(min(span["first"], key.generation), span["previous"], has_span=True)
        return cls(key.generation, key.previous, has_span=False)

    def is_before(self, other: "SpanStart | None") -> bool:
        """Whether its statement is worth having beside the other's."""
        return other is None or (self.first, not self.has_span) < (other.first, not other.has_span)


def find_signers(
    db: Connection, cluster: StoreCluster, policy_id: str, keys: Sequence[Manifest]
) -> dict[str, set[str]]:
    """The ids of the stores that have signed for destroying each of these generations, by key id."""
    signer = cluster.public_key

    def attests(receipt: Receipt, key: Manifest) -> bool:
        return receipt.attests(key, signer)

    return {
        key.key_id: {each["store"] for each in _find_valid(db, policy_id, key, Receipt, attests, signer)}
        for key in keys
    }


def find_span_starts(db: Connection, key: Manifest) -> dict[str, SpanStart]:
    """For each store that has signed that no lease on the key remains, where its longest span begins."""
    starts: dict[str, SpanStart] = {}
    for members in _find_valid(db, key.policy_id, key, LeasesEnded, LeasesEnded.attests):
        start = SpanStart.of(key, members)
        if start.is_before(starts.get(members["store"])):
            starts[members["store"]] = start
    return starts


def first_covered(key: Manifest, starts: Mapping[str, SpanStart]) -> int | None:
    """The first generation that n-k+1 of a key's spans cover, or None if there are fewer spans."""
    firsts = sorted(start.first for start in starts.values())
    return firsts[key.receipts_needed - 1] if len(firsts) >= key.receipts_needed else None


def _find_valid(
    db: Connection,
    policy_id: str,
    key: Manifest,
    kind: type[_Evidence],
    attests: Callable[[_Evidence, Manifest], bool],
    deployment_key: str = "",
) -> Iterator[Json]:
    key_text = key.model_dump_json()
    for row, members in audit_log.rows_of_kind(db, policy_id, kind, naming=key.key_id):
        check = hashlib.sha256(f"{deployment_key}\0{key_text}\0{row.entry}".encode()).digest()
        if check in _verified or attests(audit_log.parse(row, kind), key):
            _verified.add(check)
            yield members
