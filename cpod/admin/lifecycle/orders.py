"""Orders to destroy generations: drafted, approved where there are operators, signed and logged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, OnApproval, PendingRequest
from cpod.audit import log as audit_log
from cpod.catalog.policies import PolicyRow
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.approvals import approvers
from cpod_keystore.protocol.formats import Manifest, Order
from cpod_keystore.protocol.statements import now


@dataclass(frozen=True, slots=True)
class PreparedOrder:
    order: Order
    pending: PendingRequest | None
    filed_under: str


def prepare_order(
    db: Connection,
    cluster: StoreCluster,
    desk: ApprovalQueue,
    row: PolicyRow,
    reason: Literal["revocation", "rotation"],
    manifests: Sequence[Manifest],
    *,
    unrecorded: bool = False,
    on_approval: OnApproval | None = None,
) -> PreparedOrder:
    """Files a request, unless there are no operators or the log has an order that the stores still take."""
    # Strays are filed apart: a proof covers one unbroken chain of generations, and they are not links of it.
    filed_under = f"{row.id}/unrecorded" if unrecorded else row.id
    order = Order(
        policy_id=row.id,
        reason=reason,
        manifests=tuple(manifest.digest() for manifest in manifests),
        sequence=approval_queue.schedule_sequence(row),
        ordered_at=now(),
    )
    for earlier in audit_log.entries(db, filed_under, Order).values():
        if (earlier.reason, earlier.manifests) == (reason, order.manifests) and (
            desk.roster is None
            or (
                earlier.sequence == order.sequence
                and len(approvers(desk.roster, earlier, cluster.public_key)) >= desk.roster.m
            )
        ):
            return PreparedOrder(earlier, None, filed_under)
    if unrecorded:
        summary = f"Destroy keys of {row.name} that the catalog never recorded"
    else:
        summary = f"Destroy {row.name} now" if reason == "revocation" else f"Finish rotating {row.name}"
    return PreparedOrder(
        order, desk.submit(db, order, summary, manifests=manifests, on_approval=on_approval), filed_under
    )


def issue_order(db: Connection, cluster: StoreCluster, drafted: PreparedOrder) -> Order:
    """Raises ApprovalNeeded, so call it in a later transaction than `draft`."""
    order = cluster.identity.sign(approval_queue.with_approvals(drafted.order, drafted.pending))
    if order not in audit_log.entries(db, drafted.filed_under, Order).values():
        audit_log.append(db, drafted.filed_under, order)
    if drafted.pending:
        approval_queue.close_request(db, drafted.pending)
    return order
