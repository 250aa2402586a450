"""What `cpod approve` does in a home: list requests, take in signatures, reject, and carry out.

Once a deployment has operators, whatever destroys a key or takes protection away needs m of them:

1. An action, such as `revocation.revoke`, builds the statement that describes it and files it as a request
   (approvals/queue.py). Then it stops, and reports that it waits for operators.
2. Each operator is shown `describe_request` and signs with `ApprovalRequest.approved_by`
   (approvals/request.py). That needs no home, so it can be done on another machine, with a file.
3. `add_approvals` stores the signatures with the request.
4. When m have signed, `carry_out` runs the action again. This time it finds its request approved, and the
   deployment signs the statement with the approvals in it.
5. The stores check the approvals on an order, schedule or roster for themselves before they obey it.

A request ends without effect when it is rejected or cancelled, or when it lapses.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin import sync_recipients
from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, PendingRequest
from cpod.admin.approvals.request import Erase, Unprotect
from cpod.admin.backup import archive
from cpod.admin.context import AdminContext
from cpod.admin.erasure import approval as erasure_approval
from cpod.admin.erasure import erase as erasure
from cpod.admin.lifecycle import revocation, transitions
from cpod.admin.policies import drop
from cpod.admin.rotation import rotate
from cpod.auth import operators
from cpod.catalog import approvals as request_rows
from cpod.catalog import rotations
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.state.snapshot import manifest_of
from cpod_keystore.protocol.approvals import Approval, Roster
from cpod_keystore.protocol.formats import DestructionSchedule


@dataclass(frozen=True, slots=True)
class RotationPending:
    """The approved step is done, but the rotation that has to follow it is not finished."""

    done: Erase | rotate.RotationResult
    error: str


# Unless it drops a field, an `Unprotect` is only returned. Its own command must be run again, since that
# has the policy files or the login to the org.
ApprovalResult = (
    operators.PublishedRoster
    | transitions.Transition
    | revocation.RevocationResult
    | rotate.RotationResult
    | Unprotect
    | RotationPending
)


def list_pending_requests(context: AdminContext) -> list[PendingRequest]:
    """The open requests, oldest first. It asks the stores only if the catalog has any."""
    with context.catalog.read() as db:
        if not request_rows.list_requests(db):
            return []
    queue = ApprovalQueue(context)
    with context.catalog.read() as db:
        return queue.list_pending(db)


def find_request(context: AdminContext, prefix: str) -> PendingRequest:
    """The one open request whose id begins with `prefix`. Raises otherwise."""
    queue = ApprovalQueue(context)
    with context.catalog.read() as db:
        return queue.find(db, prefix)


def add_approvals(context: AdminContext, subject: str, offered: Iterable[Approval]) -> PendingRequest:
    """Adds operators' signatures to an open request.

    Only the signatures are taken from a file, so a file cannot bring back a request that has lapsed.
    """
    queue = ApprovalQueue(context)
    with context.catalog.write() as db:
        return queue.add_approvals(db, subject, offered)


def reject_request(context: AdminContext, prefix: str) -> PendingRequest:
    """Closes a request. If it was for an erasure, the records become readable again."""
    found = find_request(context, prefix)
    queue = ApprovalQueue(context)
    if isinstance(found.request.statement, Erase):
        erasure_approval.record_decision(context, queue, found.request.subject, is_approved=False)
    else:
        with context.catalog.write() as db:
            approval_queue.close_request(db, found)
    return found


def carry_out(
    context: AdminContext, pending: PendingRequest, recipient_key: X25519PrivateKey | None = None
) -> ApprovalResult:
    """Runs the action that filed a request. Raises ApprovalNeeded if approvals are missing.

    The action looks the request up in the catalog again. A sealed policy's rotation needs `recipient_key`.
    """
    statement = approval_queue.with_approvals(pending.request.statement, pending)
    if isinstance(statement, Erase):
        return _finish_erasure(context, statement, pending.request.subject, recipient_key)
    if isinstance(statement, Unprotect):
        if statement.action == "drop":
            drop.drop_field(context, statement.policy, statement.fields[0])
        return statement
    if isinstance(statement, Roster):
        return _publish_roster(context, statement)
    with context.catalog.read() as db:
        row = next(row for row in list_policies(db) if row.id == statement.policy_id)
    if isinstance(statement, DestructionSchedule):
        return transitions.apply_approved_schedule(context, row.name, pending.request.subject)
    if statement.reason == "rotation":
        return _finish_rotation(context, row, recipient_key)
    if row.state.is_ended and all(key.key_id != row.key_id for key in pending.request.manifests):
        # The policy's own keys have had their order. This one is for keys that the catalog never recorded.
        return revocation.finish_revocation(context, row.name)
    return revocation.revoke(context, [row.name])[0]


def _finish_erasure(
    context: AdminContext, statement: Erase, subject: str, recipient_key: X25519PrivateKey | None
) -> rotate.RotationResult | RotationPending:
    erasure_approval.record_decision(context, ApprovalQueue(context), subject, is_approved=True)
    (result,) = erasure.rotate_each(context, [statement.policy], recipient_key)
    return RotationPending(statement, result.error) if result.error else result


def _publish_roster(context: AdminContext, roster: Roster) -> operators.PublishedRoster:
    sync_recipients.check_roster(context, roster)
    published = operators.publish_roster(context.catalog, context.cluster, roster)
    context.sync_log()
    return published


def _finish_rotation(
    context: AdminContext, row: PolicyRow, recipient_key: X25519PrivateKey | None
) -> rotate.RotationResult | RotationPending:
    """Finishes the rotation whose order was approved.

    If another rotation is due, `rotate_key` goes on to it and reports only on that one. So where the second
    is stuck, the result of the first is worked out here from the catalog.
    """
    with context.catalog.read() as db:
        approved = rotations.unfinished_rotation(db, row.id)
        pending_before = erasure.count_pending_erasures(db).get(row.id, 0)
    (result,) = erasure.rotate_each(context, [row.name], recipient_key)
    with context.catalog.read() as db:
        is_done = approved is not None and rotations.last_rotated_epoch(db, row.id) >= approved.epoch
        erased = max(0, pending_before - erasure.count_pending_erasures(db).get(row.id, 0))
    if not (is_done and result.error):
        return result
    new = manifest_of(row)
    done = rotate.RotationResult(row.name, new, erased, archive.rotation_backup_path(context.home, new))
    return RotationPending(done, result.error)
