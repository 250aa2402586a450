"""Approval of erasures.

With operators, an erasure makes its records unreadable at once as usual, but rotations keep copying their
data keys until m operators have approved. Until then it can be rejected, which makes them readable again.
"""

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, PendingRequest
from cpod.admin.approvals.request import Erase
from cpod.admin.context import AdminContext
from cpod.admin.policy_rows import list_live_policies
from cpod.catalog import erasures
from cpod.catalog.policies import list_policies


def request_approvals(context: AdminContext) -> list[PendingRequest]:
    """Returns a request for each erasure that awaits approval, and files any that is new or has lapsed."""
    with context.catalog.read() as db:
        if not list_awaiting_approval(db):
            return []
    queue, requests = ApprovalQueue(context), []
    with context.catalog.write() as db:
        rows = {row.id: row for row in list_policies(db)}
        for policy_id, epoch in list_awaiting_approval(db):
            statement = approval_queue.erase_statement(db, rows[policy_id], epoch)
            noun = "record" if statement.records == 1 else "records"
            summary = f"Erase {statement.records:,} {noun} of {statement.policy} for good"
            requests.append(queue.submit(db, statement, summary))
    return [pending for pending in requests if pending]


def list_awaiting_approval(db: Connection) -> list[tuple[str, int]]:
    """The policy id and epoch of each erasure of a live policy that awaits approval."""
    waiting = erasures.list_unapproved(db)
    live = {row.id for row in list_live_policies(db)} if waiting else set()
    return [(policy_id, epoch) for policy_id, epoch in waiting if policy_id in live]


def record_decision(context: AdminContext, queue: ApprovalQueue, subject: str, *, is_approved: bool) -> None:
    """Lets the next rotation make an erasure final, or undoes it. Returns once every proxy knows."""
    with context.change() as db:
        pending = queue.find(db, subject)
        statement = pending.request.statement
        assert isinstance(statement, Erase)  # noqa: S101 - the subject covers the type
        if is_approved:
            approval_queue.raise_if_unapproved([pending])
            erasures.approve_erasure(db, statement.policy_id, statement.epoch)
        else:
            erasures.cancel_erasure(db, statement.policy_id, statement.epoch)
        approval_queue.close_request(db, pending)
