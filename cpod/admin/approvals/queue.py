"""Holding an action back until m operators have signed for it.

An action builds its statement and calls `require`. Running it again builds the same subject, and so finds
the approvals. The stores check them again: nothing here is what keeps a key safe from this host.
"""

import hashlib
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, cast

from sqlalchemy import Connection

from cpod.admin.approvals.request import LIFETIME_SECONDS, Erase, Matter, Request, Unprotect
from cpod.admin.generations import list_generations
from cpod.audit import log as audit_log
from cpod.auth import operators
from cpod.catalog import Catalog, erasures, events
from cpod.catalog import approvals as rows
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.errors import CpodError
from cpod.stores.cluster import Custody
from cpod_keystore.protocol.approvals import Approval, Roster
from cpod_keystore.protocol.formats import Manifest, Order, Term
from cpod_keystore.protocol.statements import Document, Malformed, now, time_of

Asked = TypeVar("Asked", bound=Matter)
_RECORDS_SHOWN = 20


class Sequel(Document):
    """What carrying a request out changes in the catalog. None of it can destroy anything."""

    placed_hold: bool = False  # The policy is suspended only because of this request.
    contract: tuple[str | None, str] | None = None  # `expires` and `wait`, as the policy's file has them.


@dataclass(frozen=True, slots=True)
class Pending:
    request: Request
    summary: str  # For listings. Whoever approves is shown `describe(request)` instead.
    sequel: Sequel

    def __str__(self) -> str:
        request = self.request
        count = f"{len(request.approvers)} of {request.roster.m} approvals"
        names = f" ({', '.join(request.approvers)})" if request.approvers else ""
        return (
            f"{self.summary.rstrip('.')}: {count}{names}. "
            f"Run `cpod approve {request.id}` before {request.expires_at}."
        )


class ApprovalNeeded(CpodError):
    def __init__(self, *waiting: Pending) -> None:
        super().__init__("\n  ".join(["This waits for operators.", *map(str, waiting)]))
        self.waiting = waiting


class Desk:
    """The requests under the current roster. Making one asks the stores, so do that outside a write."""

    def __init__(self, catalog: Catalog, custody: Custody) -> None:
        self._custody = custody
        with catalog.read() as db:
            self.roster: Roster | None = operators.current_roster(db, custody)

    def ask(
        self,
        db: Connection,
        statement: Matter,
        summary: str,
        *,
        manifests: Sequence[Manifest] | None = None,
        sequel: Sequel | None = None,
    ) -> Pending | None:
        """Files a request, or finds the one with this subject. None if there are no operators to ask."""
        if self.roster is None:
            return None
        live = {one.request.subject: one for one in self.pending(db)}
        for row in rows.list_rows(db):
            if row.subject not in live:
                rows.remove(db, row.subject)
        if found := live.get(statement.subject(self._custody.public_key)):
            return found
        ends = [time_of(time.time() + LIFETIME_SECONDS)]
        if isinstance(statement, Term) and statement.destroy_at:
            ends.append(statement.destroy_at)  # No store takes a date that is past.
        request = Request(
            deployment_key=self._custody.public_key,
            statement=statement.model_copy(update={"approvals": ()}),
            roster=self.roster,
            manifests=tuple(self._manifests(db, statement) if manifests is None else manifests),
            filed_at=now(),
            expires_at=min(ends),
        )
        return _save(db, Pending(request, summary, sequel or Sequel()))

    def pending(self, db: Connection) -> list[Pending]:
        """Oldest first. A request lapses with time, with its roster, and when its policy has moved on."""
        found = _stored(db)
        policies = {row.id: row for row in list_policies(db)} if found else {}
        return [
            one
            for one in found
            if self.roster is not None
            and one.request.roster.digest() == self.roster.digest()
            and one.request.deployment_key == self._custody.public_key
            and one.request.expires_at > now()
            and _is_current(db, one.request.statement, policies.get(one.request.policy_id or ""))
        ]

    def find(self, db: Connection, prefix: str) -> Pending:
        found = [one for one in self.pending(db) if prefix and one.request.subject.startswith(prefix.lower())]
        if len(found) > 1:
            raise CpodError(f"Several requests begin with {prefix!r}. Give the whole id.")
        if not found:
            raise CpodError(
                f"No request {prefix[:64]!r} is waiting. It may have been carried out, rejected or "
                "cancelled, or have expired. `cpod approve` lists those that wait."
            )
        return found[0]

    def add(self, db: Connection, subject: str, offered: Iterable[Approval]) -> Pending:
        """Signatures from before the request was filed belong to an earlier one, which has lapsed."""
        found = self.find(db, subject)
        recent = (approval for approval in offered if approval.approved_at >= found.request.filed_at)
        return _save(db, replace(found, request=found.request.with_approvals(recent)))

    def _manifests(self, db: Connection, statement: Matter) -> list[Manifest]:
        if not isinstance(statement, Order | Term):
            return []
        row = next(row for row in list_policies(db) if row.id == statement.policy_id)
        known = list_generations(db, self._custody, row)
        return known[-1:] if isinstance(statement, Term) else list(filter(statement.covers, known))


def require(catalog: Catalog, custody: Custody, statement: Asked, summary: str) -> Asked:
    """The statement with its approvals, for the deployment to sign. Unchanged if there are no operators."""
    desk = Desk(catalog, custody)
    if desk.roster is None:
        return statement
    with catalog.write() as db:
        asked = desk.ask(db, statement, summary)
    return granted(statement, asked)


def check(asked: Iterable[Pending | None]) -> None:
    """Raises one ApprovalNeeded for all that still wait."""
    if waiting := [one for one in asked if one and one.request.missing]:
        raise ApprovalNeeded(*waiting)


def granted(statement: Asked, asked: Pending | None) -> Asked:
    """Raises ApprovalNeeded, so call it after the commit that filed the request."""
    if asked is None:
        return statement
    check([asked])
    return cast(Asked, statement.model_copy(update={"approvals": asked.request.statement.approvals}))


def unprotect(db: Connection, row: PolicyRow, action: str, fields: Sequence[str] = ()) -> Unprotect:
    """What to `require`. Then `spend` the result in the transaction that lifts the protection."""
    named = {"policy_id": row.id, "policy": row.name, "action": action, "fields": tuple(fields)}
    return Unprotect.model_validate({**named, "version": _version(db, row)})


def erase(db: Connection, row: PolicyRow, epoch: int) -> Erase:
    count, first = erasures.undecided_records(db, row.id, epoch, _RECORDS_SHOWN)
    return Erase(policy_id=row.id, policy=row.name, epoch=epoch, records=count, first=tuple(first))


def withdraw_contracts(db: Connection, policy_id: str, wanted: tuple[str | None, str]) -> None:
    """Closes requests for an `expires` and `wait` that the policy's file no longer has."""
    for one in _stored(db):
        if one.request.policy_id == policy_id and one.sequel.contract not in (None, wanted):
            close(db, one)


def spend(db: Connection, custody: Custody, row: PolicyRow, approved: Unprotect | None) -> None:
    """Logs who approved. That changes the policy's version, so the approvals serve once."""
    if approved is None or approved.version != _version(db, row):
        raise CpodError(f"Policy {row.name} has changed meanwhile. Run this again.")
    if approved.approvals:
        audit_log.append(db, row.id, custody.deployment.sign(approved))
        rows.remove(db, approved.subject(custody.public_key))


def close(db: Connection, pending: Pending) -> None:
    rows.remove(db, pending.request.subject)


def keep_hold(db: Connection, pending: Pending) -> None:
    """Someone has suspended the policy in its own right, so a `cancel` must leave it suspended."""
    _save(db, replace(pending, sequel=Sequel()))


def sequence_of(row: PolicyRow) -> int:
    """Of the policy's newest Term."""
    text = row.next_term or row.term
    return Term.from_json(text).sequence if text else 0


def revocations(db: Connection, policy_id: str) -> list[Pending]:
    """Lapsed ones too, since the suspension that they placed outlasts them."""
    return [
        one
        for one in _stored(db)
        if one.request.policy_id == policy_id and getattr(one.request.statement, "reason", "") == "revocation"
    ]


def _is_current(db: Connection, statement: Matter, row: PolicyRow | None) -> bool:
    if isinstance(statement, Roster):
        return True
    if row is None:
        return False
    if isinstance(statement, Unprotect):
        return not row.state.is_ended and statement.version == _version(db, row)
    if isinstance(statement, Erase):
        as_it_is = erase(db, row, statement.epoch)
        is_same = as_it_is == statement.model_copy(update={"approvals": ()})
        return not row.state.is_ended and as_it_is.records > 0 and is_same
    if isinstance(statement, Term):
        return not row.state.is_ended and statement.sequence == sequence_of(row) + 1
    return statement.sequence == sequence_of(row) and not (
        row.state.is_ended and statement.reason == "rotation"
    )


def _version(db: Connection, row: PolicyRow) -> str:
    kinds = ['"cpod/applied/v1"', '"cpod/unprotect/v1"']
    entries = [event.entry for event in events.list_of_policy(db, row.id, containing=kinds)]
    return hashlib.sha256("\n".join([row.document, *entries]).encode()).hexdigest()


def _stored(db: Connection) -> list[Pending]:
    found = []
    for row in rows.list_rows(db):
        try:
            found.append(Pending(Request.from_json(row.document), row.summary, Sequel.from_json(row.sequel)))
        except Malformed:
            continue  # A damaged request approves nothing, and must not block the others.
    return sorted(found, key=lambda one: one.request.filed_at)


def _save(db: Connection, pending: Pending) -> Pending:
    request = pending.request
    rows.put(
        db, rows.RequestRow(request.subject, request.to_json(), pending.summary, pending.sequel.to_json())
    )
    return pending
