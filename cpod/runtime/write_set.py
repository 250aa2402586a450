"""What must be durable before a request's tokens leave. It is stored whole or not at all."""

from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass, field

from sqlalchemy import Connection

from cpod.catalog import claims, erasures, records, sealed, search
from cpod.catalog.claims import Claim
from cpod.catalog.records import HeldToken
from cpod.catalog.sealed import DeferredEntry
from cpod.catalog.search import BlindIndex, IndexEntry, IndexGap


@dataclass(eq=False, slots=True)
class WriteSet:
    ended_claims: Set[str]  # Those that the writer saw were over before it asked Salesforce.
    overrides_shared: bool
    held: list[HeldToken] = field(default_factory=list)
    entries: defaultdict[BlindIndex, list[IndexEntry]] = field(default_factory=lambda: defaultdict(list))
    deferred: list[DeferredEntry] = field(default_factory=list)
    gaps: set[IndexGap] = field(default_factory=set)
    claims: dict[bytes, Claim] = field(default_factory=dict)
    # Filled in by `store`: the claims in the way, and whether each is live. With any, nothing was stored.
    conflicts: dict[bytes, tuple[Claim, bool]] = field(default_factory=dict)

    def move_to_index(self, old: BlindIndex, new: BlindIndex) -> None:
        """Follows a rotation. `claims` and `rivals` stay keyed by the labels that the writer knows."""
        self.entries[new] = self.entries.pop(old)
        tokens = {entry.token for entry in self.entries[new]}
        for known_as, claim in self.claims.items():
            if claim.token in tokens:
                (label,) = new.key.labels(old.key.positions([claim.label]))
                self.claims[known_as] = claim._replace(label=label, key_id=new.key_id)


def store_write_sets(db: Connection, deposits: Sequence[WriteSet]) -> None:
    # The lock also makes writers take turns at numbering entries and at claiming.
    for policy_id, key_id in sorted({index[:2] for deposit in deposits for index in deposit.entries}):
        search.require_current_key(db, policy_id, key_id, lock=True)
    accepted = [deposit for deposit in deposits if _claim(db, deposit)]
    if held := [row for deposit in accepted for row in deposit.held]:
        records.add_held_tokens(db, held)
    if waiting := [row for deposit in accepted for row in deposit.deferred]:
        sealed.add_deferred_entries(db, waiting)
    if gaps := [gap for deposit in accepted for gap in deposit.gaps]:
        search.add_gaps(db, gaps)
    for index in {index for deposit in accepted for index in deposit.entries}:
        search.append_entries(
            db, index, [entry for deposit in accepted for entry in deposit.entries.get(index, ())]
        )


def _claim(db: Connection, deposit: WriteSet) -> bool:
    if not deposit.claims:
        return True
    # A claim belongs to the generation whose index key made its label, which may be newer than the view's.
    key_ids = {entry.token: index.key_id for index, entries in deposit.entries.items() for entry in entries}
    for label, claim in deposit.claims.items():
        deposit.claims[label] = claim._replace(key_id=key_ids.get(claim.token, claim.key_id))
    known_as = {claim.label: label for label, claim in deposit.claims.items()}
    for stored_as, (other, is_live) in claims.find_claims(db, known_as).items():
        label = known_as[stored_as]
        mine = deposit.claims[label]
        if other.nonce in deposit.ended_claims or (is_live and other.is_shared and deposit.overrides_shared):
            continue
        if not is_live or other.token != mine.token:
            deposit.conflicts[label] = other, is_live
        elif other.is_shared:
            deposit.claims[label] = other._replace(expires_ms=max(other.expires_ms, mine.expires_ms))
    if not deposit.conflicts:
        gone = erasures.erased_among(db, {claim.key_ref for claim in deposit.claims.values()})
        claims.put_claims(db, [claim for claim in deposit.claims.values() if claim.key_ref not in gone])
    return not deposit.conflicts
