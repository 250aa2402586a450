"""The orders that a policy's next rotations will need, worked out before those rotations run.

An order names only the generations that it destroys, and not the one that replaces them. So operators can
sign it ahead, together with the erasure that calls for the rotation.
"""

from collections.abc import Sequence

from sqlalchemy import Connection

from cpod.admin.generations import list_outstanding
from cpod.admin.policy_rows import schedule_sequence
from cpod.audit.receipts import find_signers
from cpod.catalog import rotations
from cpod.catalog.policies import PolicyRow
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.formats import Manifest, Order
from cpod_keystore.protocol.statements import now


def draft_orders(db: Connection, cluster: StoreCluster, row: PolicyRow) -> list[tuple[Order, list[Manifest]]]:
    """The orders that it takes to make final an erasure that is approved now, each with its generations.

    That is one order, or two if an unfinished rotation has to end first. A draft that turns out wrong does
    no harm: the rotation builds its own order, and finds approvals only if that has the same subject.
    """
    alive = list_undestroyed(db, cluster, row.id, list_outstanding(db, cluster, row))
    unfinished = rotations.unfinished_rotation(db, row.id)
    newest = [key for key in alive if unfinished and key.key_id == unfinished.key_id]
    steps = [[key for key in alive if key not in newest], newest]
    return [(_order_for(row, keys), keys) for keys in steps if keys]


def list_undestroyed(
    db: Connection, cluster: StoreCluster, policy_id: str, keys: Sequence[Manifest]
) -> list[Manifest]:
    """Those of a policy's generations whose destruction the log's receipts do not show."""
    signers = find_signers(db, cluster, policy_id, keys)
    return [key for key in keys if len(signers[key.key_id]) < key.receipts_needed]


def _order_for(row: PolicyRow, keys: Sequence[Manifest]) -> Order:
    return Order(
        policy_id=row.id,
        reason="rotation",
        manifests=tuple(key.digest() for key in keys),
        sequence=schedule_sequence(row),
        ordered_at=now(),
    )
