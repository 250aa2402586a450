"""With operators, an erasure closes keys at once, and no rotation drops them until m have approved."""

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import Desk, Pending
from cpod.admin.approvals.request import Erase
from cpod.catalog import Catalog, erasures
from cpod.catalog.epochs import publish, wait_for_proxies
from cpod.catalog.policies import list_policies
from cpod.stores.cluster import Custody


def ask(catalog: Catalog, custody: Custody) -> list[Pending]:
    """A request for each undecided erasure. One that has lapsed is filed again."""
    with catalog.read() as db:
        if not undecided(db):
            return []
    desk, asked = Desk(catalog, custody), []
    with catalog.write() as db:
        rows = {row.id: row for row in list_policies(db)}
        for policy_id, epoch in undecided(db):
            statement = approval_queue.erase(db, rows[policy_id], epoch)
            noun = "record" if statement.records == 1 else "records"
            summary = f"Erase {statement.records:,} {noun} of {statement.policy} for good"
            asked.append(desk.ask(db, statement, summary))
    return [pending for pending in asked if pending]


def undecided(db: Connection) -> list[tuple[str, int]]:
    """The policy id and epoch of each erasure that waits, for live policies."""
    waiting = erasures.undecided(db)
    live = {row.id for row in list_policies(db) if not row.state.is_ended} if waiting else set()
    return [(policy_id, epoch) for policy_id, epoch in waiting if policy_id in live]


def decide(catalog: Catalog, desk: Desk, subject: str, *, is_approved: bool) -> None:
    """Hands the keys to the next rotation, or opens them again. Returns once every proxy knows."""
    with catalog.write() as db:
        pending = desk.find(db, subject)
        statement = pending.request.statement
        assert isinstance(statement, Erase)  # noqa: S101 - the subject covers the type
        if is_approved:
            approval_queue.check([pending])
        (erasures.confirm if is_approved else erasures.reopen)(db, statement.policy_id, statement.epoch)
        approval_queue.close(db, pending)
        epoch = publish(db)
    wait_for_proxies(catalog, epoch)
