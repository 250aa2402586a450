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

An erasure has several requests, which go through these steps together (approvals/groups.py).

A request ends without effect when it is rejected or cancelled, or when it lapses.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin import sync_recipients
from cpod.admin.approvals import groups
from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, ApprovedErasure, PendingRequest
from cpod.admin.approvals.request import Erase, RequestGroup, Unprotect
from cpod.admin.backup import archive, for_erasure
from cpod.admin.context import AdminContext
from cpod.admin.erasure import approval as erasure_approval
from cpod.admin.erasure import erase as erasure
from cpod.admin.lifecycle import revocation, transitions
from cpod.admin.policies import drop
from cpod.admin.policy_rows import list_live_policies
from cpod.admin.rotation.result import RotationResult
from cpod.auth import operators
from cpod.catalog import approvals as request_rows
from cpod.catalog import rotations
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.catalog.rotations import RotationPhase
from cpod.errors import CpodError
from cpod.state.lost_policies import ConfirmPolicies
from cpod.state.pinned_org import Repin
from cpod.state.snapshot import manifest_of
from cpod_keystore.protocol.approvals import Approval, Roster
from cpod_keystore.protocol.formats import DestructionSchedule


@dataclass(frozen=True, slots=True)
class RotationPending:
    """The approved rotation is done, but another one that is due is not finished."""

    done: RotationResult
    error: str


@dataclass(frozen=True, slots=True)
class ErasureProgress:
    """How far the rotations of an approved erasure have come."""

    rotations: list[RotationResult]  # One for each policy under which it was not final before.
    unfinished: list[RotationResult]  # Those of them that have not made it final.
    needs_only_operators: bool  # Nothing failed: what is unfinished lacks approvals, or a recipient's key.

    @property
    def erased(self) -> int:
        return sum(result.erased for result in self.rotations)

    @property
    def error(self) -> str | None:
        """Why the erasure is not final, or None if it is."""
        return " ".join(f"{result.policy}: {result.error}" for result in self.unfinished) or None


# Unless it drops a field, an `Unprotect` is only returned. Its own command must be run again, since that
# has the policy files or the login to the org. So are a `Repin` and a `ConfirmPolicies`, whose commands
# first check that nothing has changed.
ApprovalResult = (
    operators.PublishedRoster
    | transitions.Transition
    | revocation.RevocationResult
    | RotationResult
    | Unprotect
    | Repin
    | ConfirmPolicies
    | RotationPending
    | ErasureProgress
)


def list_pending_requests(context: AdminContext) -> list[PendingRequest]:
    """The open requests, oldest first. It asks the stores only if the catalog has any."""
    with context.catalog.read() as db:
        if not request_rows.list_requests(db):
            return []
    queue = ApprovalQueue(context)
    with context.catalog.read() as db:
        return queue.list_pending(db)


def find_requests(context: AdminContext, prefix: str) -> list[PendingRequest]:
    """The one open request whose id begins with `prefix`, followed by the rest of its group. Or it raises."""
    queue = ApprovalQueue(context)
    with context.catalog.read() as db:
        return groups.find_members(db, queue, prefix)


def requests_to_sign(context: AdminContext, members: Sequence[PendingRequest]) -> RequestGroup:
    """All that an operator is shown and signs for these requests, which `find_requests` has returned."""
    with context.catalog.read() as db:
        return groups.requests_to_sign(db, context.cluster, members)


def add_approvals(context: AdminContext, subject: str, offered: Iterable[Approval]) -> PendingRequest:
    """Adds operators' signatures to an open request, and to the rest of its group.

    Only the signatures are taken from a file, so a file cannot bring back a request that has lapsed.
    """
    queue = ApprovalQueue(context)
    with context.catalog.write() as db:
        members = groups.find_members(db, queue, subject)
        return groups.add_approvals(db, context.cluster, members, list(offered))[0]


def add_group_approvals(context: AdminContext, signed: RequestGroup) -> list[PendingRequest]:
    """Takes in the signatures of a group, of which some requests may have lapsed. Returns the open ones."""
    waiting = list_pending_requests(context)
    known = {pending.request.subject for pending in waiting}
    known |= {erasure.subject for pending in waiting for erasure in pending.on_approval.erasures}
    # Erasures under one policy have the same draft order, so that cannot tell whose signatures these are.
    naming = [
        request for request in signed.requests if isinstance(request.statement, Erase)
    ] or signed.requests
    subject = next((request.subject for request in naming if request.subject in known), naming[0].subject)
    return find_requests(context, add_approvals(context, subject, signed.approvals).request.subject)


def reject_request(context: AdminContext, prefix: str) -> list[PendingRequest]:
    """Closes a request and the rest of its group. An erasure that is rejected is undone."""
    members = find_requests(context, prefix)
    named = members[0].request
    if not named.subject.startswith(prefix.lower()):
        raise CpodError("That erasure has been approved, so it can no longer be rejected.")
    if isinstance(named.statement, Erase):
        erasure_approval.cancel_erasure(context, named.subject)
    else:
        with context.catalog.write() as db:
            for member in members:
                approval_queue.close_request(db, member)
    return members


def needs_recipient(context: AdminContext, members: Sequence[PendingRequest]) -> bool:
    """Whether these are an erasure's requests, and a sealed policy's key has yet to be rotated for it."""
    to_rotate = {each.request.policy_id for each in members if isinstance(each.request.statement, Erase)}
    with context.catalog.read() as db:
        for row, epoch in _list_not_final(db, _erasures_served_by(members)):
            rotation = rotations.unfinished_rotation(db, row.id)
            if not (rotation and rotation.phase == RotationPhase.SWITCHED and rotation.epoch >= epoch):
                to_rotate.add(row.id)
        return any(manifest_of(row).access_key for row in list_live_policies(db) if row.id in to_rotate)


def carry_out(
    context: AdminContext, pending: PendingRequest, recipient_key: X25519PrivateKey | None = None
) -> ApprovalResult:
    """Runs the action that filed a request. Raises ApprovalNeeded if approvals are missing.

    The action looks the request up in the catalog again. A sealed policy's rotation needs `recipient_key`.
    """
    statement = approval_queue.with_approvals(pending.request.statement, pending)
    if isinstance(statement, Erase):
        approved = erasure_approval.approve_erasure(context, pending.request.subject)
        return _finish_erasures(context, approved, recipient_key)
    if pending.on_approval.erasures:
        members = find_requests(context, pending.request.subject)
        return _finish_erasures(context, _erasures_served_by(members), recipient_key)
    if isinstance(statement, Unprotect):
        if statement.action == "drop":
            drop.drop_field(context, statement.policy, statement.fields[0])
        return statement
    if isinstance(statement, Repin | ConfirmPolicies):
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


def _finish_erasures(
    context: AdminContext, approved: Sequence[ApprovedErasure], recipient_key: X25519PrivateKey | None
) -> ErasureProgress:
    """Rotates each policy under which the erasures are not final. One that fails holds up no other."""
    with context.catalog.read() as db:
        due = [row for row, _ in _list_not_final(db, approved)]
    results = erasure.rotate_each(context, [row.name for row in due], recipient_key)
    # A rotation reports on the last one that was due, which may be for a later erasure. So ask the catalog.
    with context.catalog.read() as db:
        not_final = {row.name for row, _ in _list_not_final(db, approved)}
    unfinished = [result for result in results if result.policy in not_final]
    locked = {row.name for row in due if manifest_of(row).access_key and recipient_key is None}
    needs_only_operators = all(
        result.awaits_approval or (result.manifest is None and result.policy in locked)
        for result in unfinished
    )
    return ErasureProgress(results, unfinished, needs_only_operators)


def _erasures_served_by(members: Iterable[PendingRequest]) -> list[ApprovedErasure]:
    return [each for member in members for each in member.on_approval.erasures]


def _list_not_final(db: Connection, approved: Iterable[ApprovedErasure]) -> list[tuple[PolicyRow, int]]:
    """The live policies under which one of the erasures is not final, each with its last approval's epoch."""
    epochs = {each.policy_id: each.epoch for each in sorted(approved, key=lambda each: each.epoch)}
    return [
        (row, epochs[row.id])
        for row in list_live_policies(db)
        if row.id in epochs and rotations.last_rotated_epoch(db, row.id) < epochs[row.id]
    ]


def _publish_roster(context: AdminContext, roster: Roster) -> operators.PublishedRoster:
    sync_recipients.check_roster(context, roster)
    published = operators.publish_roster(context.catalog, context.cluster, roster)
    context.sync_log()
    return published


def _finish_rotation(
    context: AdminContext, row: PolicyRow, recipient_key: X25519PrivateKey | None
) -> RotationResult | RotationPending:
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
    backup = archive.rotation_backup_path(context.home, new)
    done = RotationResult(row.name, new, erased)
    if backup.exists():
        done = replace(done, backup=backup, notes=(f"Keep the backup that it made: {backup}",))
    else:
        done = replace(done, backup=for_erasure.find_recent_backup(context))
    return RotationPending(done, result.error)
