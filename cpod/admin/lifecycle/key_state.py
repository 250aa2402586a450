"""Learning from the stores' receipts whether a policy has ended.

The catalog may not know, because stores obey a schedule unasked and a restore can lose a revocation. Only
signed receipts count here, never this machine's clock.
"""

from collections.abc import Collection, Iterable, Sequence
from enum import Enum, auto

from cpod.admin.context import AdminContext
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import PolicyRow, PolicyState, get_policy, update_policy
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.protocol.formats import Manifest, Order, Receipt


class KeyState(Enum):
    """What the stores' receipts show about one generation of a key."""

    ALIVE = auto()  # Even if a few stores have acted on an old schedule, or by a wrong clock.
    RETIRED = auto()  # A rotation has replaced it.
    ORDERED = auto()  # An order to revoke it has reached some stores, but not yet enough.
    DESTROYED = auto()  # Enough stores have destroyed it, for a revocation or at the end of a contract.


def key_state_from_receipts(manifest: Manifest, receipts: Collection[Receipt]) -> KeyState:
    not_by_rotation = [receipt for receipt in receipts if receipt.order.reason != "rotation"]
    if len(not_by_rotation) >= manifest.receipts_needed:
        return KeyState.DESTROYED
    if any(isinstance(receipt.order, Order) for receipt in not_by_rotation):
        return KeyState.ORDERED
    return KeyState.RETIRED if len(not_by_rotation) < len(receipts) else KeyState.ALIVE


def has_ended(cluster: StoreCluster, row: PolicyRow) -> bool:
    """Whether the stores have ended a policy, whatever its row says."""
    return policy_has_ended(read_key_states(cluster, row, cluster.fragment_states(manifest_of(row)).values()))


def read_key_states(
    cluster: StoreCluster, row: PolicyRow, fragments: Iterable[FragmentState]
) -> list[KeyState]:
    """The state of the catalog's key, given its `fragments`, and then of any keys that replaced it."""
    current, at_stores = manifest_of(row), list(fragments)
    state = _read_key_state(cluster, current, at_stores)
    if state is KeyState.ALIVE:
        # A store that came from a recovery kit has forgotten the keys that it had archived.
        if at_stores.count(FragmentState.MISSING) < current.receipts_needed:
            return [state]
        state = KeyState.RETIRED
    # The catalog may be older than a rotation. Then the policy lives as long as a newer key does.
    newer = [key for key in cluster.placed_manifests([row.id]) if key.generation > current.generation]
    return [state, *(_fetch_key_state(cluster, key) for key in newer)]


def has_unknown_policy_ended(cluster: StoreCluster, policy_id: str) -> bool:
    """Whether the stores have ended a policy that the catalog does not know."""
    return policy_has_ended([_fetch_key_state(cluster, key) for key in cluster.placed_manifests([policy_id])])


def policy_has_ended(states: Collection[KeyState]) -> bool:
    """Whether a policy has ended, given the states of its current generation and any newer ones."""
    return KeyState.ORDERED in states or (KeyState.DESTROYED in states and KeyState.ALIVE not in states)


def mark_ended_policies(context: AdminContext, rows: Sequence[PolicyRow]) -> list[str]:
    """Marks as `revoking` the policies that the stores have ended, and returns their names."""
    names = [row.name for row in rows if not row.state.is_ended and has_ended(context.cluster, row)]
    for name in names:
        with context.catalog.write() as db:
            if not (row := get_policy(db, name)).state.is_ended:
                update_policy(db, row.id, state=PolicyState.REVOKING)
                publish_epoch(db)
    return names


def _fetch_key_state(cluster: StoreCluster, manifest: Manifest) -> KeyState:
    # This call has a much shorter timeout than `fetch_receipts`, so a stalled store delays it less.
    return _read_key_state(cluster, manifest, cluster.fragment_states(manifest).values())


def _read_key_state(cluster: StoreCluster, manifest: Manifest, states: Collection[FragmentState]) -> KeyState:
    if FragmentState.DESTROYED not in states:
        return KeyState.ALIVE
    return key_state_from_receipts(manifest, cluster.fetch_receipts(manifest).results.values())
