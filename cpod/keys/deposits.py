"""What must be durable before a request's tokens leave. It is stored whole or not at all."""

from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass, field

from sqlalchemy import Connection

from cpod.keys.catalog import claims, records, search
from cpod.keys.catalog.claims import Claim
from cpod.keys.catalog.records import Held
from cpod.keys.catalog.search import Gap, Index, NewEntry


@dataclass(eq=False, slots=True)
class Deposit:
    ended_claims: Set[str]  # Those that the writer saw were over before it asked Salesforce.
    overrides_shared: bool
    held: list[Held] = field(default_factory=list)
    entries: defaultdict[Index, list[NewEntry]] = field(default_factory=lambda: defaultdict(list))
    gaps: set[Gap] = field(default_factory=set)
    claims: dict[bytes, Claim] = field(default_factory=dict)
    # Filled in by `store`: the claims in the way, and whether each is live. With any, nothing was stored.
    rivals: dict[bytes, tuple[Claim, bool]] = field(default_factory=dict)


def store(db: Connection, deposits: Sequence[Deposit]) -> None:
    # The lock also makes writers take turns at numbering entries and at claiming.
    for policy_id, key_id in sorted({index[:2] for deposit in deposits for index in deposit.entries}):
        search.require_current(db, policy_id, key_id, lock=True)
    accepted = [deposit for deposit in deposits if _claim(db, deposit)]
    if held := [row for deposit in accepted for row in deposit.held]:
        records.hold(db, held)
    if gaps := [gap for deposit in accepted for gap in deposit.gaps]:
        search.add_gaps(db, gaps)
    for index in {index for deposit in accepted for index in deposit.entries}:
        search.append(db, index, [entry for deposit in accepted for entry in deposit.entries.get(index, ())])


def _claim(db: Connection, deposit: Deposit) -> bool:
    for label, (other, is_live) in claims.find(db, deposit.claims).items():
        mine = deposit.claims[label]
        if other.nonce in deposit.ended_claims or (is_live and other.is_shared and deposit.overrides_shared):
            continue
        if not is_live or other.token != mine.token:
            deposit.rivals[label] = other, is_live
        elif other.is_shared:
            deposit.claims[label] = other._replace(expires_ms=max(other.expires_ms, mine.expires_ms))
    if not deposit.rivals:
        claims.put(db, list(deposit.claims.values()))
    return not deposit.rivals
