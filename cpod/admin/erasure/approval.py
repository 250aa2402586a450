"""Approval of erasures.

With operators, an erasure makes its records unreadable at once as usual, but rotations keep copying their
data keys until m operators have approved. Until then it can be rejected, which makes them readable again.

An erasure is all that was marked in one epoch, under any policy. It has a request for each policy, and they
are approved or rejected together (approvals/groups.py).
"""

from sqlalchemy import Connection

from cpod.admin.approvals import groups
from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, ApprovedErasure, PendingRequest
from cpod.admin.approvals.request import Erase, EraseV1, EraseV2
from cpod.admin.context import AdminContext
from cpod.admin.erasure_findings import batches_of
from cpod.admin.policy_rows import list_live_policies
from cpod.audit import log as audit_log
from cpod.catalog import erasures
from cpod.catalog.epochs import current_epoch
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError
from cpod.proof.erasures import ErasureDecision
from cpod_keystore.protocol.approvals import Roster
from cpod_keystore.protocol.statements import now


def request_approvals(context: AdminContext) -> list[PendingRequest]:
    """Returns a request for each erasure that awaits approval, and files any that is new or has lapsed."""
    with context.catalog.read() as db:
        if not list_awaiting_approval(db):
            return []
    queue, requests = ApprovalQueue(context), []
    with context.catalog.write() as db:
        rows = {row.id: row for row in list_policies(db)}
        # A request of the first release keeps its id and its approvals until it lapses.
        older = {
            (each.request.policy_id, each.request.statement.epoch): each
            for each in queue.list_pending(db)
            if isinstance(each.request.statement, EraseV1)
        }
        for policy_id, epoch in list_awaiting_approval(db):
            statement = approval_queue.erase_statement(db, rows[policy_id], epoch)
            noun = "record" if statement.records == 1 else "records"
            summary = f"Erase {statement.records:,} {noun} of {statement.policy} for good"
            requests.append(older.get((policy_id, epoch)) or queue.submit(db, statement, summary))
    return [pending for pending in requests if pending]


def list_awaiting_approval(db: Connection) -> list[tuple[str, int]]:
    """The policy id and epoch of each erasure of a live policy that awaits approval."""
    waiting = erasures.list_unapproved(db)
    live = {row.id for row in list_live_policies(db)} if waiting else set()
    return [(policy_id, epoch) for policy_id, epoch in waiting if policy_id in live]


def approve_erasure(context: AdminContext, subject: str) -> list[ApprovedErasure]:
    """Lets the next rotations make an erasure final, and files their orders. Returns once every proxy knows.

    It raises ApprovalNeeded unless the request of every policy is approved. It is one commit, so after a
    crash either the whole erasure still waits, or upkeep finds all that it needs.
    """
    queue = ApprovalQueue(context)
    with context.change() as db:
        members = groups.find_members(db, queue, subject)
        statements = _erase_statements(members)
        approval_queue.raise_if_unapproved(members)
        epoch = current_epoch(db) + 1  # The one that this change publishes.
        approved = [
            ApprovedErasure(subject=member.request.subject, policy_id=statement.policy_id, epoch=epoch)
            for member, statement in zip(members, statements, strict=True)
        ]
        groups.file_drafts(db, context.cluster, queue, members, approved)
        for member, statement in zip(members, statements, strict=True):
            if isinstance(statement, EraseV2):
                _log_decision(
                    db, context, statement.policy_id, statement.epoch, statement, member.request.roster
                )
            erasures.approve_erasure(db, statement.policy_id, statement.epoch)
            approval_queue.close_request(db, member)
    return approved


def cancel_erasure(context: AdminContext, subject: str) -> None:
    """Undoes an erasure under all its policies, and closes its requests. Returns once every proxy knows."""
    queue = ApprovalQueue(context)
    with context.change() as db:
        members = groups.find_members(db, queue, subject)
        wanted = _erase_statements(members)[0].epoch
        # A policy whose request has lapsed is not among the members, but is part of the erasure.
        for policy_id, epoch in list_awaiting_approval(db):
            if epoch == wanted:
                _log_decision(db, context, policy_id, epoch)
                erasures.cancel_erasure(db, policy_id, epoch)
        for member in members:
            approval_queue.close_request(db, member)


def _log_decision(
    db: Connection,
    context: AdminContext,
    policy_id: str,
    epoch: int,
    approved: EraseV2 | None = None,
    roster: Roster | None = None,
) -> None:
    """Logs that an erasure which awaits approval has been approved under this roster, or else rejected."""
    name = next(row.name for row in list_policies(db) if row.id == policy_id)
    for batch in batches_of(erasures.unapproved_records(db, policy_id, epoch)):
        decision = ErasureDecision(
            policy_id=policy_id,
            policy=name,
            commitments=batch,
            consent=approved.consent if approved else None,
            roster=roster.digest() if roster else None,
            at=now(),
        )
        audit_log.append(db, policy_id, context.cluster.identity.sign(decision))


def _erase_statements(members: list[PendingRequest]) -> list[Erase]:
    statements = [each.request.statement for each in members if isinstance(each.request.statement, Erase)]
    if not statements:
        raise CpodError("This erasure has been approved meanwhile. `cpod approve` lists what still waits.")
    return statements
