"""What `cpod approve` does in a home: list requests, take in signatures, reject, and carry out."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cpod.home import Home
from cpod.keys import approvals, dropping, operators, revocation, rotation, transitions, witnessing
from cpod.keys.approvals import Desk, Pending
from cpod.keys.catalog import Catalog
from cpod.keys.catalog import approvals as rows
from cpod.keys.catalog.policies import list_policies
from cpod.keys.custody import Custody
from cpod.keys.requests import Unprotect
from cpod_keystore.approvals import Approval, Roster
from cpod_keystore.formats import Term

# An `Unprotect` that comes back still needs its own command, which has the files or the org login.
Result = operators.Enacted | transitions.Transition | revocation.Outcome | rotation.Outcome | Unprotect


def list_pending(home: Home) -> list[Pending]:
    with Catalog.open(home.catalog_url) as catalog, catalog.read() as db:
        if not rows.list_rows(db):
            return []
    with _desk(home) as (catalog, desk), catalog.read() as db:
        return desk.pending(db)


def find(home: Home, prefix: str) -> Pending:
    with _desk(home) as (catalog, desk), catalog.read() as db:
        return desk.find(db, prefix)


def add(home: Home, subject: str, offered: Iterable[Approval]) -> Pending:
    """Only signatures come in, so a file cannot bring back a request that has lapsed."""
    with _desk(home) as (catalog, desk), catalog.write() as db:
        return desk.add(db, subject, offered)


def reject(home: Home, prefix: str) -> Pending:
    with _desk(home) as (catalog, desk), catalog.write() as db:
        approvals.close(db, found := desk.find(db, prefix))
    return found


def carry_out(home: Home, pending: Pending) -> Result:
    """Raises ApprovalNeeded if approvals are missing. Each action looks its request up again."""
    statement = approvals.granted(pending.request.statement, pending)
    if isinstance(statement, Unprotect):
        if statement.action == "drop":
            dropping.drop_field(home, statement.policy, statement.fields[0])
        return statement
    with Catalog.open(home.catalog_url) as catalog, Custody.open(home) as custody:
        if isinstance(statement, Roster):
            enacted = operators.enact(catalog, custody, statement)
            witnessing.sync_log(catalog, custody)
            return enacted
        with catalog.read() as db:
            row = next(row for row in list_policies(db) if row.id == statement.policy_id)
        if isinstance(statement, Term):
            return transitions.enact(catalog, custody, row.name, pending.request.subject)
        if statement.reason == "revocation":
            finish = row.state.is_ended and all(key.key_id != row.key_id for key in pending.request.manifests)
            if finish:  # Only strays are left.
                return revocation.finish(catalog, custody, row.name)
            return revocation.revoke(catalog, custody, [row.name])[0]
    return rotation.rotate(home, row.name, only_if_due=True)


@contextmanager
def _desk(home: Home) -> Iterator[tuple[Catalog, Desk]]:
    with Catalog.open(home.catalog_url) as catalog, Custody.open(home) as custody:
        yield catalog, Desk(catalog, custody)
