"""Reading from the stores' receipts whether a policy has ended. No clock has a say."""

from collections.abc import Collection, Sequence
from enum import Enum, auto

from cpod.admin.context import AdminContext
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import PolicyRow, PolicyState, get_policy, update_policy
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.protocol.formats import Manifest, Order, Receipt


class KeyState(Enum):
    ALIVE = auto()  # Even if a few stores have acted on an old Term, or by a wrong clock.
    RETIRED = auto()  # By a rotation.
    ORDERED = auto()  # The operator ordered its destruction, which is not complete.
    DESTROYED = auto()


def key_state_from_receipts(manifest: Manifest, receipts: Collection[Receipt]) -> KeyState:
    deletions = [receipt for receipt in receipts if receipt.order.reason != "rotation"]
    if len(deletions) >= manifest.receipts_needed:
        return KeyState.DESTROYED
    if any(isinstance(receipt.order, Order) for receipt in deletions):
        return KeyState.ORDERED
    return KeyState.RETIRED if len(deletions) < len(receipts) else KeyState.ALIVE


def has_ended(cluster: StoreCluster, row: PolicyRow) -> bool:
    current = manifest_of(row)
    fate = _ask(cluster, current)
    if fate is KeyState.ALIVE:
        return False
    # The catalog may be older than a rotation. Then the policy lives as long as a newer key does.
    newer = [key for key in cluster.placed_manifests([row.id]) if key.generation > current.generation]
    return _is_over([fate, *(_ask(cluster, key) for key in newer)])


def has_unknown_policy_ended(cluster: StoreCluster, policy_id: str) -> bool:
    """Whether the stores have ended a policy that the catalog does not know."""
    return _is_over([_ask(cluster, key) for key in cluster.placed_manifests([policy_id])])


def _is_over(fates: Collection[KeyState]) -> bool:
    return KeyState.ORDERED in fates or (KeyState.DESTROYED in fates and KeyState.ALIVE not in fates)


def mark_ended_policies(context: AdminContext, rows: Sequence[PolicyRow]) -> list[str]:
    """Marks as `revoking` the policies that the stores have ended, and returns their names."""
    names = [row.name for row in rows if not row.state.is_ended and has_ended(context.cluster, row)]
    for name in names:
        with context.catalog.write() as db:
            if not (row := get_policy(db, name)).state.is_ended:
                update_policy(db, row.id, state=PolicyState.REVOKING)
                publish_epoch(db)
    return names


def _ask(cluster: StoreCluster, manifest: Manifest) -> KeyState:
    # A survey gives up on a stalled store much sooner.
    if FragmentState.DESTROYED not in cluster.fragment_states(manifest).values():
        return KeyState.ALIVE
    return key_state_from_receipts(manifest, cluster.fetch_receipts(manifest).results.values())
