"""With operators, an erasure closes keys at once, and no rotation drops them until m have approved."""

from sqlalchemy import Connection

from cpod.keys.catalog import Catalog, erased
from cpod.keys.catalog.epochs import publish, wait_for_proxies
from cpod.keys.catalog.policies import list_policies
from cpod.keys.control import approvals
from cpod.keys.control.approvals import Desk, Pending
from cpod.keys.control.requests import Erase
from cpod.keys.stores.custody import Custody


def ask(catalog: Catalog, custody: Custody) -> list[Pending]:
    """A request for each undecided erasure. One that has lapsed is filed again."""
    with catalog.read() as db:
        if not undecided(db):
            return []
    desk, asked = Desk(catalog, custody), []
    with catalog.write() as db:
        rows = {row.id: row for row in list_policies(db)}
        for policy_id, epoch in undecided(db):
            statement = approvals.erase(db, rows[policy_id], epoch)
            noun = "record" if statement.records == 1 else "records"
            summary = f"Erase {statement.records:,} {noun} of {statement.policy} for good"
            asked.append(desk.ask(db, statement, summary))
    return [pending for pending in asked if pending]


def undecided(db: Connection) -> list[tuple[str, int]]:
    """The policy id and epoch of each erasure that waits, for live policies."""
    waiting = erased.undecided(db)
    live = {row.id for row in list_policies(db) if not row.state.is_ended} if waiting else set()
    return [(policy_id, epoch) for policy_id, epoch in waiting if policy_id in live]


def decide(catalog: Catalog, desk: Desk, subject: str, *, is_approved: bool) -> None:
    """Hands the keys to the next rotation, or opens them again. Returns once every proxy knows."""
    with catalog.write() as db:
        pending = desk.find(db, subject)
        statement = pending.request.statement
        assert isinstance(statement, Erase)  # noqa: S101 - the subject covers the type
        if is_approved:
            approvals.check([pending])
        (erased.confirm if is_approved else erased.reopen)(db, statement.policy_id, statement.epoch)
        approvals.close(db, pending)
        epoch = publish(db)
    wait_for_proxies(catalog, epoch)
