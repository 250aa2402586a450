"""What `cpod approve` does in a home: list requests, take in signatures, reject, and carry out."""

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
from cpod.catalog import approvals as rows
from cpod.catalog import rotations
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.state.snapshot import manifest_of
from cpod_keystore.protocol.approvals import Approval, Roster
from cpod_keystore.protocol.formats import DestructionSchedule


@dataclass(frozen=True, slots=True)
class RotationPending:
    """What was approved is done, and the rotation that follows it is not."""

    done: Erase | rotate.RotationResult
    error: str


# An `Unprotect` that comes back still needs its own command, which has the files or the org login.
ApprovalResult = (
    operators.PublishedRoster
    | transitions.Transition
    | revocation.RevocationResult
    | rotate.RotationResult
    | Unprotect
    | RotationPending
)


def list_pending_requests(context: AdminContext) -> list[PendingRequest]:
    with context.catalog.read() as db:
        if not rows.list_requests(db):
            return []
    desk = ApprovalQueue(context)
    with context.catalog.read() as db:
        return desk.list_pending(db)


def find_request(context: AdminContext, prefix: str) -> PendingRequest:
    desk = ApprovalQueue(context)
    with context.catalog.read() as db:
        return desk.find(db, prefix)


def add_approvals(context: AdminContext, subject: str, offered: Iterable[Approval]) -> PendingRequest:
    """Only signatures come in, so a file cannot bring back a request that has lapsed."""
    desk = ApprovalQueue(context)
    with context.catalog.write() as db:
        return desk.add_approvals(db, subject, offered)


def reject_request(context: AdminContext, prefix: str) -> PendingRequest:
    """Rejecting an erasure opens its records again."""
    found = find_request(context, prefix)
    desk = ApprovalQueue(context)
    if isinstance(found.request.statement, Erase):
        erasure_approval.record_decision(context, desk, found.request.subject, is_approved=False)
    else:
        with context.catalog.write() as db:
            approval_queue.close_request(db, found)
    return found


def carry_out(
    context: AdminContext, pending: PendingRequest, recipient_key: X25519PrivateKey | None = None
) -> ApprovalResult:
    """Raises ApprovalNeeded if approvals are missing. Each action looks its request up again."""
    statement = approval_queue.with_approvals(pending.request.statement, pending)
    if isinstance(statement, Erase):
        desk = ApprovalQueue(context)
        erasure_approval.record_decision(context, desk, pending.request.subject, is_approved=True)
        (outcome,) = erasure.rotate_each(context, [statement.policy], recipient_key)
        return RotationPending(statement, outcome.error) if outcome.error else outcome
    if isinstance(statement, Unprotect):
        if statement.action == "drop":
            drop.drop_field(context, statement.policy, statement.fields[0])
        return statement
    if isinstance(statement, Roster):
        sync_recipients.check_roster(context, statement)
        enacted = operators.publish_roster(context.catalog, context.cluster, statement)
        context.sync_log()
        return enacted
    with context.catalog.read() as db:
        row = next(row for row in list_policies(db) if row.id == statement.policy_id)
    if isinstance(statement, DestructionSchedule):
        return transitions.apply_approved_schedule(context, row.name, pending.request.subject)
    if statement.reason == "revocation":
        finish = row.state.is_ended and all(key.key_id != row.key_id for key in pending.request.manifests)
        if finish:  # Only strays are left.
            return revocation.finish_revocation(context, row.name)
        return revocation.revoke(context, [row.name])[0]
    return _finish_rotation(context, row, recipient_key)


def _finish_rotation(
    context: AdminContext, row: PolicyRow, holder_key: X25519PrivateKey | None
) -> rotate.RotationResult | RotationPending:
    """`rotate` goes on to the next rotation if one is due, and then reports only on that."""
    with context.catalog.read() as db:
        approved, before = (
            rotations.unfinished_rotation(db, row.id),
            erasure.count_pending_erasures(db).get(row.id, 0),
        )
    (outcome,) = erasure.rotate_each(context, [row.name], holder_key)
    with context.catalog.read() as db:
        is_done = approved is not None and rotations.last_rotated_epoch(db, row.id) >= approved.epoch
        erased = max(0, before - erasure.count_pending_erasures(db).get(row.id, 0))
    if not (approved and is_done and outcome.error):
        return outcome
    new = manifest_of(row)
    return RotationPending(
        rotate.RotationResult(row.name, new, erased, archive.rotation_backup_path(context.home, new)),
        outcome.error,
    )
