"""What `cpod approve` does in a home: list requests, take in signatures, reject, and carry out."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin import sync_recipients
from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import Desk, Pending
from cpod.admin.approvals.request import Erase, Unprotect
from cpod.admin.backup import archive
from cpod.admin.erasure import approval as erasure_approval
from cpod.admin.erasure import erase as erasure
from cpod.admin.lifecycle import revocation, transitions
from cpod.admin.policies import drop
from cpod.admin.rotation import rotate
from cpod.audit import witnesses
from cpod.auth import operators
from cpod.catalog import Catalog, rotations
from cpod.catalog import approvals as rows
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.home import Home
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import Custody
from cpod_keystore.protocol.approvals import Approval, Roster
from cpod_keystore.protocol.formats import Term


@dataclass(frozen=True, slots=True)
class Continued:
    """What was approved is done, and the rotation that follows it is not."""

    done: Erase | rotate.Outcome
    following: str


# An `Unprotect` that comes back still needs its own command, which has the files or the org login.
Result = (
    operators.Enacted | transitions.Transition | revocation.Outcome | rotate.Outcome | Unprotect | Continued
)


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
    """Rejecting an erasure opens its records again."""
    found = find(home, prefix)
    with _desk(home) as (catalog, desk):
        if isinstance(found.request.statement, Erase):
            erasure_approval.decide(catalog, desk, found.request.subject, is_approved=False)
        else:
            with catalog.write() as db:
                approval_queue.close(db, found)
    return found


def carry_out(home: Home, pending: Pending, holder_key: X25519PrivateKey | None = None) -> Result:
    """Raises ApprovalNeeded if approvals are missing. Each action looks its request up again."""
    statement = approval_queue.granted(pending.request.statement, pending)
    if isinstance(statement, Erase):
        with _desk(home) as (catalog, desk):
            erasure_approval.decide(catalog, desk, pending.request.subject, is_approved=True)
        (outcome,) = erasure.rotate_each(home, [statement.policy], holder_key)
        return Continued(statement, outcome.obstacle) if outcome.obstacle else outcome
    if isinstance(statement, Unprotect):
        if statement.action == "drop":
            drop.drop_field(home, statement.policy, statement.fields[0])
        return statement
    with Catalog.open(home.catalog_url) as catalog, Custody.open(home) as custody:
        if isinstance(statement, Roster):
            sync_recipients.check_roster(catalog, custody, statement)
            enacted = operators.enact(catalog, custody, statement)
            witnesses.sync_log(catalog, custody)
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
        return _finish_rotation(home, catalog, row, holder_key)


def _finish_rotation(
    home: Home, catalog: Catalog, row: PolicyRow, holder_key: X25519PrivateKey | None
) -> rotate.Outcome | Continued:
    """`rotate` goes on to the next rotation if one is due, and then reports only on that."""
    with catalog.read() as db:
        approved, before = rotations.unfinished(db, row.id), erasure.pending(db).get(row.id, 0)
    (outcome,) = erasure.rotate_each(home, [row.name], holder_key)
    with catalog.read() as db:
        is_done = approved is not None and rotations.settled_epoch(db, row.id) >= approved.epoch
        erased = max(0, before - erasure.pending(db).get(row.id, 0))
    if not (approved and is_done and outcome.obstacle):
        return outcome
    new = manifest_of(row)
    return Continued(
        rotate.Outcome(row.name, new, erased, archive.rotation_file(home, new)), outcome.obstacle
    )


@contextmanager
def _desk(home: Home) -> Iterator[tuple[Catalog, Desk]]:
    with Catalog.open(home.catalog_url) as catalog, Custody.open(home) as custody:
        yield catalog, Desk(catalog, custody)
