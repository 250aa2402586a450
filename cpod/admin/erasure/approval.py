"""With operators, an erasure closes keys at once, and no rotation drops them until m have approved."""

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, PendingRequest
from cpod.admin.approvals.request import Erase
from cpod.admin.context import AdminContext
from cpod.catalog import erasures
from cpod.catalog.policies import list_policies


def request_approvals(context: AdminContext) -> list[PendingRequest]:
    """A request for each undecided erasure. One that has lapsed is filed again."""
    with context.catalog.read() as db:
        if not list_awaiting_approval(db):
            return []
    desk, asked = ApprovalQueue(context), []
    with context.catalog.write() as db:
        rows = {row.id: row for row in list_policies(db)}
        for policy_id, epoch in list_awaiting_approval(db):
            statement = approval_queue.erase_statement(db, rows[policy_id], epoch)
            noun = "record" if statement.records == 1 else "records"
            summary = f"Erase {statement.records:,} {noun} of {statement.policy} for good"
            asked.append(desk.submit(db, statement, summary))
    return [pending for pending in asked if pending]


def list_awaiting_approval(db: Connection) -> list[tuple[str, int]]:
    """The policy id and epoch of each erasure that waits, for live policies."""
    waiting = erasures.list_unapproved(db)
    live = {row.id for row in list_policies(db) if not row.state.is_ended} if waiting else set()
    return [(policy_id, epoch) for policy_id, epoch in waiting if policy_id in live]


def record_decision(context: AdminContext, desk: ApprovalQueue, subject: str, *, is_approved: bool) -> None:
    """Hands the keys to the next rotation, or opens them again. Returns once every proxy knows."""
    with context.change() as db:
        pending = desk.find(db, subject)
        statement = pending.request.statement
        assert isinstance(statement, Erase)  # noqa: S101 - the subject covers the type
        if is_approved:
            approval_queue.raise_if_unapproved([pending])
        (erasures.approve_erasure if is_approved else erasures.cancel_erasure)(
            db, statement.policy_id, statement.epoch
        )
        approval_queue.close_request(db, pending)
