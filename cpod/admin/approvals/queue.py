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

from cpod.admin.approvals.request import (
    LIFETIME_SECONDS,
    ApprovableStatement,
    ApprovalRequest,
    Erase,
    Unprotect,
)
from cpod.admin.context import AdminContext
from cpod.admin.generations import list_generations
from cpod.audit import log as audit_log
from cpod.auth import operators
from cpod.catalog import approvals as rows
from cpod.catalog import erasures, events
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.errors import CpodError
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.approvals import Approval, Roster
from cpod_keystore.protocol.formats import DestructionSchedule, Manifest, Order
from cpod_keystore.protocol.statements import Document, MalformedDocument, now, time_of

Asked = TypeVar("Asked", bound=ApprovableStatement)
_RECORDS_SHOWN = 20


class OnApproval(Document):
    """What carrying a request out changes in the catalog. None of it can destroy anything."""

    placed_hold: bool = False  # The policy is suspended only because of this request.
    contract: tuple[str | None, str] | None = None  # `expires` and `wait`, as the policy's file has them.


@dataclass(frozen=True, slots=True)
class PendingRequest:
    request: ApprovalRequest
    summary: str  # For listings. Whoever approves is shown `describe(request)` instead.
    on_approval: OnApproval

    def __str__(self) -> str:
        request = self.request
        count = f"{len(request.approvers)} of {request.roster.m} approvals"
        names = f" ({', '.join(request.approvers)})" if request.approvers else ""
        return (
            f"{self.summary.rstrip('.')}: {count}{names}. "
            f"Run `cpod approve {request.id}` before {request.expires_at}."
        )


class ApprovalNeeded(CpodError):
    def __init__(self, *waiting: PendingRequest) -> None:
        super().__init__("\n  ".join(["This waits for operators.", *map(str, waiting)]))
        self.waiting = waiting


class ApprovalQueue:
    """The requests under the current roster. Making one asks the stores, so do that outside a write."""

    def __init__(self, context: AdminContext) -> None:
        self._cluster = context.cluster
        with context.catalog.read() as db:
            self.roster: Roster | None = operators.current_roster(db, context.cluster)

    def submit(
        self,
        db: Connection,
        statement: ApprovableStatement,
        summary: str,
        *,
        manifests: Sequence[Manifest] | None = None,
        on_approval: OnApproval | None = None,
    ) -> PendingRequest | None:
        """Files a request, or finds the one with this subject. None if there are no operators to ask."""
        if self.roster is None:
            return None
        live = {one.request.subject: one for one in self.list_pending(db)}
        for row in rows.list_requests(db):
            if row.subject not in live:
                rows.remove_request(db, row.subject)
        if found := live.get(statement.subject(self._cluster.public_key)):
            return found
        ends = [time_of(time.time() + LIFETIME_SECONDS)]
        if isinstance(statement, DestructionSchedule) and statement.destroy_at:
            ends.append(statement.destroy_at)  # No store takes a date that is past.
        request = ApprovalRequest(
            deployment_key=self._cluster.public_key,
            statement=statement.model_copy(update={"approvals": ()}),
            roster=self.roster,
            manifests=tuple(self._manifests(db, statement) if manifests is None else manifests),
            filed_at=now(),
            expires_at=min(ends),
        )
        return _save(db, PendingRequest(request, summary, on_approval or OnApproval()))

    def list_pending(self, db: Connection) -> list[PendingRequest]:
        """Oldest first. A request lapses with time, with its roster, and when its policy has moved on."""
        found = _stored(db)
        policies = {row.id: row for row in list_policies(db)} if found else {}
        return [
            one
            for one in found
            if self.roster is not None
            and one.request.roster.digest() == self.roster.digest()
            and one.request.deployment_key == self._cluster.public_key
            and one.request.expires_at > now()
            and _is_current(db, one.request.statement, policies.get(one.request.policy_id or ""))
        ]

    def find(self, db: Connection, prefix: str) -> PendingRequest:
        found = [
            one for one in self.list_pending(db) if prefix and one.request.subject.startswith(prefix.lower())
        ]
        if len(found) > 1:
            raise CpodError(f"Several requests begin with {prefix!r}. Give the whole id.")
        if not found:
            raise CpodError(
                f"No request {prefix[:64]!r} is waiting. It may have been carried out, rejected or "
                "cancelled, or have expired. `cpod approve` lists those that wait."
            )
        return found[0]

    def add_approvals(self, db: Connection, subject: str, offered: Iterable[Approval]) -> PendingRequest:
        """Signatures from before the request was filed belong to an earlier one, which has lapsed."""
        found = self.find(db, subject)
        recent = (approval for approval in offered if approval.approved_at >= found.request.filed_at)
        return _save(db, replace(found, request=found.request.with_approvals(recent)))

    def _manifests(self, db: Connection, statement: ApprovableStatement) -> list[Manifest]:
        if not isinstance(statement, Order | DestructionSchedule):
            return []
        row = next(row for row in list_policies(db) if row.id == statement.policy_id)
        known = list_generations(db, self._cluster, row)
        return (
            known[-1:]
            if isinstance(statement, DestructionSchedule)
            else list(filter(statement.covers, known))
        )


def require_approval(context: AdminContext, statement: Asked, summary: str) -> Asked:
    """The statement with its approvals, for the deployment to sign. Unchanged if there are no operators."""
    desk = ApprovalQueue(context)
    if desk.roster is None:
        return statement
    with context.catalog.write() as db:
        asked = desk.submit(db, statement, summary)
    return with_approvals(statement, asked)


def raise_if_unapproved(asked: Iterable[PendingRequest | None]) -> None:
    """Raises one ApprovalNeeded for all that still wait."""
    if waiting := [one for one in asked if one and one.request.missing_approvals]:
        raise ApprovalNeeded(*waiting)


def with_approvals(statement: Asked, asked: PendingRequest | None) -> Asked:
    """Raises ApprovalNeeded, so call it after the commit that filed the request."""
    if asked is None:
        return statement
    raise_if_unapproved([asked])
    return cast(Asked, statement.model_copy(update={"approvals": asked.request.statement.approvals}))


def unprotect_statement(db: Connection, row: PolicyRow, action: str, fields: Sequence[str] = ()) -> Unprotect:
    """What to `require`. Then `spend` the result in the transaction that lifts the protection."""
    named = {"policy_id": row.id, "policy": row.name, "action": action, "fields": tuple(fields)}
    return Unprotect.model_validate({**named, "version": _version(db, row)})


def erase_statement(db: Connection, row: PolicyRow, epoch: int) -> Erase:
    count, first = erasures.unapproved_records(db, row.id, epoch, _RECORDS_SHOWN)
    return Erase(policy_id=row.id, policy=row.name, epoch=epoch, records=count, first=tuple(first))


def close_outdated_expiry_requests(db: Connection, policy_id: str, wanted: tuple[str | None, str]) -> None:
    """Closes requests for an `expires` and `wait` that the policy's file no longer has."""
    for one in _stored(db):
        if one.request.policy_id == policy_id and one.on_approval.contract not in (None, wanted):
            close_request(db, one)


def consume_approvals(
    db: Connection, cluster: StoreCluster, row: PolicyRow, approved: Unprotect | None
) -> None:
    """Logs who approved. That changes the policy's version, so the approvals serve once."""
    if approved is None or approved.version != _version(db, row):
        raise CpodError(f"Policy {row.name} has changed meanwhile. Run this again.")
    if approved.approvals:
        audit_log.append(db, row.id, cluster.identity.sign(approved))
        rows.remove_request(db, approved.subject(cluster.public_key))


def close_request(db: Connection, pending: PendingRequest) -> None:
    rows.remove_request(db, pending.request.subject)


def keep_suspension(db: Connection, pending: PendingRequest) -> None:
    """Someone has suspended the policy in its own right, so a `cancel` must leave it suspended."""
    _save(db, replace(pending, on_approval=OnApproval()))


def schedule_sequence(row: PolicyRow) -> int:
    """Of the policy's newest Term."""
    text = row.next_term or row.term
    return DestructionSchedule.from_json(text).sequence if text else 0


def list_revocation_requests(db: Connection, policy_id: str) -> list[PendingRequest]:
    """Lapsed ones too, since the suspension that they placed outlasts them."""
    return [
        one
        for one in _stored(db)
        if one.request.policy_id == policy_id and getattr(one.request.statement, "reason", "") == "revocation"
    ]


def _is_current(db: Connection, statement: ApprovableStatement, row: PolicyRow | None) -> bool:
    if isinstance(statement, Roster):
        return True
    if row is None:
        return False
    if isinstance(statement, Unprotect):
        return not row.state.is_ended and statement.version == _version(db, row)
    if isinstance(statement, Erase):
        as_it_is = erase_statement(db, row, statement.epoch)
        is_same = as_it_is == statement.model_copy(update={"approvals": ()})
        return not row.state.is_ended and as_it_is.records > 0 and is_same
    if isinstance(statement, DestructionSchedule):
        return not row.state.is_ended and statement.sequence == schedule_sequence(row) + 1
    return statement.sequence == schedule_sequence(row) and not (
        row.state.is_ended and statement.reason == "rotation"
    )


def _version(db: Connection, row: PolicyRow) -> str:
    kinds = ['"cpod/applied/v1"', '"cpod/unprotect/v1"']
    entries = [event.entry for event in events.list_of_policy(db, row.id, containing=kinds)]
    return hashlib.sha256("\n".join([row.document, *entries]).encode()).hexdigest()


def _stored(db: Connection) -> list[PendingRequest]:
    found = []
    for row in rows.list_requests(db):
        try:
            found.append(
                PendingRequest(
                    ApprovalRequest.from_json(row.document), row.summary, OnApproval.from_json(row.sequel)
                )
            )
        except MalformedDocument:
            continue  # A damaged request approves nothing, and must not block the others.
    return sorted(found, key=lambda one: one.request.filed_at)


def _save(db: Connection, pending: PendingRequest) -> PendingRequest:
    request = pending.request
    rows.put_request(
        db,
        rows.RequestRow(request.subject, request.to_json(), pending.summary, pending.on_approval.to_json()),
    )
    return pending
