"""Reading from the stores' receipts whether a policy has ended. No clock has a say."""

from collections.abc import Collection, Sequence
from enum import Enum, auto

from cpod.catalog import Catalog
from cpod.catalog.epochs import publish
from cpod.catalog.policies import PolicyRow, State, get_policy, update_policy
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import Custody, Holding
from cpod_keystore.protocol.formats import Manifest, Order, Receipt


class Fate(Enum):
    ALIVE = auto()  # Even if a few stores have acted on an old Term, or by a wrong clock.
    RETIRED = auto()  # By a rotation.
    ORDERED = auto()  # The operator ordered its destruction, which is not complete.
    DESTROYED = auto()


def fate_of(manifest: Manifest, receipts: Collection[Receipt]) -> Fate:
    deletions = [receipt for receipt in receipts if receipt.order.reason != "rotation"]
    if len(deletions) >= manifest.receipts_needed:
        return Fate.DESTROYED
    if any(isinstance(receipt.order, Order) for receipt in deletions):
        return Fate.ORDERED
    return Fate.RETIRED if len(deletions) < len(receipts) else Fate.ALIVE


def has_ended(custody: Custody, row: PolicyRow) -> bool:
    current = manifest_of(row)
    fate = _ask(custody, current)
    if fate is Fate.ALIVE:
        return False
    # The catalog may be older than a rotation. Then the policy lives as long as a newer key does.
    newer = [key for key in custody.placed_manifests([row.id]) if key.generation > current.generation]
    return _is_over([fate, *(_ask(custody, key) for key in newer)])


def is_spent(custody: Custody, policy_id: str) -> bool:
    """Whether the stores have ended a policy that the catalog does not know."""
    return _is_over([_ask(custody, key) for key in custody.placed_manifests([policy_id])])


def _is_over(fates: Collection[Fate]) -> bool:
    return Fate.ORDERED in fates or (Fate.DESTROYED in fates and Fate.ALIVE not in fates)


def notice_ends(catalog: Catalog, custody: Custody, rows: Sequence[PolicyRow]) -> list[str]:
    """Marks as `revoking` the policies that the stores have ended, and returns their names."""
    names = [row.name for row in rows if not row.state.is_ended and has_ended(custody, row)]
    for name in names:
        with catalog.write() as db:
            if not (row := get_policy(db, name)).state.is_ended:
                update_policy(db, row.id, state=State.REVOKING)
                publish(db)
    return names


def _ask(custody: Custody, manifest: Manifest) -> Fate:
    # A survey gives up on a stalled store much sooner.
    if Holding.DESTROYED not in custody.survey(manifest).values():
        return Fate.ALIVE
    return fate_of(manifest, custody.receipts(manifest).results.values())
