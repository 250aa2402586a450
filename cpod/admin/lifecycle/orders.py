"""Orders: the signed statements on which stores destroy fragments at once.

An order is made in two transactions. The first prepares it and asks for approval. The second issues it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, OnApproval, PendingRequest
from cpod.admin.policy_rows import schedule_sequence
from cpod.audit import log as audit_log
from cpod.catalog.policies import PolicyRow
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.approvals import Roster, approvers
from cpod_keystore.protocol.formats import Manifest, Order
from cpod_keystore.protocol.statements import now


@dataclass(frozen=True, slots=True)
class PreparedOrder:
    """An order that no store has been shown yet, with the request for its approval."""

    order: Order  # Unsigned, unless it is an earlier one from the log.
    manifests: tuple[Manifest, ...]  # The generations that it names.
    pending: PendingRequest | None  # None if it needs no further approval.
    log_policy_id: str  # The policy id that it has in the audit log.


def prepare_order(
    db: Connection,
    cluster: StoreCluster,
    queue: ApprovalQueue,
    row: PolicyRow,
    reason: Literal["revocation", "rotation"],
    manifests: Sequence[Manifest],
    *,
    unrecorded: bool = False,
    on_approval: OnApproval | None = None,
) -> PreparedOrder:
    """Makes an order to destroy these generations, and files a request for it if there are operators.

    If the log has such an order already and the stores would still obey it, that one is used again.
    `unrecorded` says that the keys are ones that reached the stores but never the catalog.
    """
    # A proof covers one unbroken chain of generations. Unrecorded keys are not links of it, so their orders
    # are logged under another id.
    log_policy_id = f"{row.id}/unrecorded" if unrecorded else row.id
    order = Order(
        policy_id=row.id,
        reason=reason,
        manifests=tuple(manifest.digest() for manifest in manifests),
        sequence=schedule_sequence(row),
        ordered_at=now(),
    )
    for earlier in audit_log.entries(db, log_policy_id, Order, naming=order.manifests[-1]).values():
        if _can_reuse(earlier, order, queue.roster, cluster.public_key):
            return PreparedOrder(earlier, tuple(manifests), None, log_policy_id)
    if unrecorded:
        summary = f"Destroy keys of {row.name} that the catalog never recorded"
    else:
        summary = f"Destroy {row.name} now" if reason == "revocation" else f"Finish rotating {row.name}"
    pending = queue.submit(db, order, summary, manifests=manifests, on_approval=on_approval)
    return PreparedOrder(order, tuple(manifests), pending, log_policy_id)


def issue_order(db: Connection, cluster: StoreCluster, prepared: PreparedOrder) -> Order:
    """Signs an order with its approvals, logs it, and closes its request.

    It raises ApprovalNeeded if approvals are missing. So call it in a later transaction than
    `prepare_order`, or the request would be rolled back.
    """
    order = cluster.identity.sign(approval_queue.with_approvals(prepared.order, prepared.pending))
    if order not in audit_log.entries(db, prepared.log_policy_id, Order, naming=order.manifests[-1]).values():
        audit_log.append(db, prepared.log_policy_id, order)
    if prepared.pending:
        approval_queue.close_request(db, prepared.pending)
    return order


def _can_reuse(earlier: Order, wanted: Order, roster: Roster | None, deployment_key: str) -> bool:
    """Whether a logged order says what is wanted, and no later schedule or roster has voided it."""
    # A revocation that is run again names only the keys that it has yet to destroy.
    does_more = wanted.reason == "revocation" and set(wanted.manifests) <= set(earlier.manifests)
    if earlier.reason != wanted.reason or not (does_more or earlier.manifests == wanted.manifests):
        return False
    if roster is None:
        return True
    return earlier.sequence == wanted.sequence and len(approvers(roster, earlier, deployment_key)) >= roster.m
