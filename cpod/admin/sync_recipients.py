"""Brings the holders of sealed policies in line with the tokens, the operators and the rules.

All three come from the catalog, which a thief may have edited. So whatever widens access is a question
for the operator, and is measured against a list that only a holder can have written.
"""

import json
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.request import Unprotect
from cpod.admin.context import AdminContext
from cpod.admin.rotation import rotate as rotation
from cpod.admin.rotation.recipient_transfer import SealRequest
from cpod.admin.rotation.rotate import RotationResult
from cpod.audit import log as audit_log
from cpod.auth import client_tokens, recipients
from cpod.auth.operators import current_roster
from cpod.auth.recipients import Recipient, RecipientList
from cpod.catalog import rotations
from cpod.catalog.policies import PolicyRow, get_policy, list_policies
from cpod.crypto.access import public_key_hex
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.policy.access import Access, describe_access_rules
from cpod.policy.authorization import client_token_may_read
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import Manifest, StoreCluster
from cpod_keystore.protocol.approvals import Roster, approvers

Confirm = Callable[[str], bool]


@dataclass(frozen=True, slots=True)
class SealedPolicyStatus:
    """A policy that is sealed, or is to be."""

    row: PolicyRow
    manifest: Manifest
    policy: Policy
    recipient_list: RecipientList | None
    known: dict[Recipient, str]  # Every operator and live token, with what to tell an operator about it.
    entitled: list[Recipient]
    is_rotating: bool  # If so, the key before this one still exists.

    @property
    def recipients(self) -> list[Recipient]:
        return self.recipient_list.recipients if self.recipient_list else []

    @property
    def operators(self) -> list[Recipient]:
        """The operators in force who hold the key."""
        return [holder for holder in self.recipients if holder.kind == "operator" and holder in self.known]

    @property
    def pending_actions(self) -> list[str]:
        """What waits for an operator."""
        if self.manifest.access_key is None:
            return ["seal it"]
        if self.recipient_list is None:
            return ["restore the catalog, whose list of holders is damaged"]
        if not self.policy.access.sealed:
            return ["unseal it"]
        held, entitled = set(self.recipients), set(self.entitled)
        needs = (
            ["agree to new read rules"]
            if self.recipient_list.rules != recipients.read_rules_of(self.policy)
            else []
        )
        needs += [f"grant to {holder}" for holder in self.entitled if holder not in held]
        needs += [f"remove {holder}" for holder in self.recipients if holder not in entitled]
        return [*needs, "rotate its key"] if self.recipient_list.wants_rotation else needs


@dataclass(frozen=True, slots=True)
class SyncResult:
    policy: str
    granted: tuple[Recipient, ...] = ()
    removed: tuple[Recipient, ...] = ()
    declined: tuple[str, ...] = ()
    rotation: RotationResult | None = None
    error: str | None = None

    @property
    def is_complete(self) -> bool:
        return not (self.declined or self.error or (self.rotation and self.rotation.error))


def list_sealed_policies(context: AdminContext) -> list[SealedPolicyStatus]:
    """Needs no credential, and so checks no list. Without sealed policies it asks no store."""
    with context.catalog.read() as db:
        return list(_standings(db, context.cluster))


def list_unfinished_sealings(context: AdminContext, names: Collection[str]) -> list[str]:
    """Those of the policies whose previous key still exists, and opens them for those whom sealing shuts out."""
    return [
        each.row.name for each in list_sealed_policies(context) if each.is_rotating and each.row.name in names
    ]


def list_policies_to_sync(context: AdminContext) -> list[SealedPolicyStatus]:
    return [each for each in list_sealed_policies(context) if each.pending_actions]


def needs_sync(context: AdminContext) -> bool:
    """Whether an operator must log in and sync. Raises if one must, and the deployment has none."""
    waiting = list_policies_to_sync(context)
    if waiting and not any(recipient.kind == "operator" for recipient in waiting[0].known):
        raise recipients.no_operators_error(waiting[0].row.name)
    return bool(waiting)


def check_roster(context: AdminContext, roster: Roster) -> None:
    """Refuses to remove the last operator who holds a sealed key, since only a holder can pass it on."""
    staying = {operator.holder_key for operator in roster.operators}
    with context.catalog.read() as db:
        for standing in _standings(db, context.cluster):
            held_by = standing.operators
            if held_by and not any(holder.public_key in staying for holder in held_by):
                raise CpodError(
                    f"No operator would be left with the key of {standing.row.name}, so the operators were "
                    f"not changed. First have {_names(held_by)} run `cpod sealed sync`, to pass it on."
                )


def sync_sealed_policies(
    context: AdminContext, recipient_key: X25519PrivateKey, confirm: Confirm
) -> list[SyncResult]:
    """`confirm` is asked about each widening. One policy's trouble holds up no other."""
    results = []
    for standing in list_policies_to_sync(context):
        try:
            results.append(_Granter(context, standing, recipient_key, confirm).run())
        except CpodError as error:
            results.append(SyncResult(standing.row.name, error=str(error)))
    return results


class _Granter:
    def __init__(
        self,
        context: AdminContext,
        standing: SealedPolicyStatus,
        holder_key: X25519PrivateKey,
        confirm: Confirm,
    ) -> None:
        self._context, self._catalog, self._cluster = context, context.catalog, context.cluster
        self._standing, self._holder_key, self._confirm = standing, holder_key, confirm
        self._name, self._rules = standing.row.name, recipients.read_rules_of(standing.policy)
        self._declined: list[str] = []

    def run(self) -> SyncResult:
        standing = self._standing
        if standing.manifest.access_key is None:
            return self._seal()
        own = public_key_hex(self._holder_key)
        if standing.operators and all(holder.public_key != own for holder in standing.known):
            # It would strike itself off, and then be unable to rotate.
            raise CpodError(
                f"This key is no longer an operator's. Have {_names(standing.operators)} run "
                "`cpod sealed sync`."
            )
        held = recipients.unwrap_access_key(standing.recipient_list, standing.manifest, self._holder_key)
        before, obstacle = held.recipient_list, None
        # Whatever becomes of a question, those who are no longer anybody lose the key.
        wanted = [holder for holder in before.recipients if holder in standing.known]
        changed = held.with_changes(unseal=before.unseal and not standing.policy.access.sealed)
        if not standing.policy.access.sealed:
            try:
                changed = changed.with_changes(unseal=before.unseal or self._may_unseal())
            except approval_queue.ApprovalNeeded as needed:
                obstacle = str(needed)
        elif before.rules == self._rules or self._agrees(
            f"let {_readers(self._rules)} read, in place of {_readers(before.rules)}"
        ):
            wanted, changed = self._chosen(), changed.with_changes(rules=self._rules)
        changed = changed.with_recipients(self._with_an_operator(wanted))
        with self._context.change() as db:
            current = manifest_of(get_policy(db, self._name))
            if (current, recipients.read_unverified_list(db, current.key_id)) != (standing.manifest, before):
                raise CpodError("Another command has changed its holders. Run this one again.")
            changed.save(db, current)
        result = replace(self._result(wanted), error=obstacle)
        return self._rotated(result) if changed.recipient_list.wants_rotation else result

    def _seal(self) -> SyncResult:
        if not any(holder.kind == "operator" for holder in self._standing.entitled):
            raise recipients.no_operators_error(self._name)
        if not self._agrees(f"seal it, and let {_readers(self._rules)} read"):
            return self._result([])
        wanted = self._with_an_operator(self._chosen())
        return self._rotated(self._result(wanted), SealRequest(self._rules, tuple(wanted)))

    def _may_unseal(self) -> bool:
        """`policy apply` asks for approval, but the document may have been changed without it."""
        if not self._agrees("unseal it, so that the home and its stores are enough to read it"):
            return False
        row, manifest = self._standing.row, self._standing.manifest
        with self._catalog.read() as db:
            roster = current_roster(db, self._cluster)
            logged = audit_log.entries(db, row.id, Unprotect).values()
            statement = approval_queue.unprotect_statement(db, row, "unseal")
        for earlier in (each for each in logged if (each.action, each.policy_id) == ("unseal", row.id)):
            is_fresh = all(approval.approved_at >= manifest.created_at for approval in earlier.approvals)
            if roster and is_fresh and len(approvers(roster, earlier, self._cluster.public_key)) >= roster.m:
                return True
        approved = approval_queue.require_approval(self._context, statement, f"Unseal {self._name}")
        with self._catalog.write() as db:
            audit_log.append(db, row.id, self._cluster.identity.sign(approved))
        return True

    def _chosen(self) -> list[Recipient]:
        standing, own = self._standing, public_key_hex(self._holder_key)
        held = set(standing.recipients)
        return [
            holder
            for holder in standing.entitled
            if holder in held
            or holder.public_key == own
            or self._agrees(f"give its key to {holder} ({standing.known[holder]})")
        ]

    def _with_an_operator(self, wanted: list[Recipient]) -> list[Recipient]:
        if not any(holder.kind == "operator" for holder in wanted):
            raise CpodError("That would leave no operator with its key, so its holders were not changed.")
        return wanted

    def _agrees(self, action: str) -> bool:
        agrees = self._confirm(f"{self._name}: {action}?")
        if not agrees:
            self._declined.append(action)
        return agrees

    def _result(self, wanted: list[Recipient]) -> SyncResult:
        before, after = set(self._standing.recipients), set(wanted)
        granted = tuple(holder for holder in wanted if holder not in before)
        removed = tuple(holder for holder in self._standing.recipients if holder not in after)
        return SyncResult(self._name, granted, removed, tuple(self._declined))

    def _rotated(self, result: SyncResult, sealing: SealRequest | None = None) -> SyncResult:
        try:
            outcome = rotation.rotate_key(
                self._context,
                self._name,
                only_if_due=True,
                recipient_key=self._holder_key,
                seal_request=sealing,
            )
        except CpodError as error:
            outcome = RotationResult(self._name, error=str(error))
        if sealing and not (outcome.manifest and outcome.manifest.access_key):
            result = replace(result, granted=(), error="It is not sealed yet.")
        return replace(result, rotation=outcome)


def _standings(db: Connection, cluster: StoreCluster) -> Iterator[SealedPolicyStatus]:
    live = (row for row in list_policies(db) if not row.state.is_ended)
    read = ((row, manifest_of(row), Policy.from_json(row.document)) for row in live)
    concerned = [(row, key, policy) for row, key, policy in read if key.access_key or policy.access.sealed]
    if not concerned:
        return
    operators = {
        holder: f"holder key {holder.public_key[:16]}"
        for holder in recipients.operator_recipients(db, cluster)
    }
    tokens = {
        Recipient(kind="token", name=client.name, public_key=client.public_key): client
        for client in client_tokens.live_clients(db, cluster.public_key)
    }
    known = operators | {holder: _about(client) for holder, client in tokens.items()}
    for row, manifest, policy in concerned:
        readers = (
            who for who, its in tokens.items() if client_token_may_read(policy, its.attributes, its.customer)
        )
        listed = recipients.read_unverified_list(db, manifest.key_id)
        yield SealedPolicyStatus(
            row,
            manifest,
            policy,
            listed,
            known,
            [*operators, *readers],
            rotations.unfinished_rotation(db, row.id) is not None,
        )


def _about(client: client_tokens.Client) -> str:
    """The id comes from the token's key. The rest is only what the catalog says."""
    attributes = (f"{name}={value!a}" for name, value in client.attributes.items())
    return ", ".join([f"id {client.id}", *attributes, f"created {client.created_at}"])


def _names(operators: list[Recipient]) -> str:
    return " or ".join(holder.name for holder in operators)


def _readers(rules: str) -> str:
    stated = json.loads(rules)
    scope = f" within customer {stated['customer']}" if stated["customer"] else ""
    return f"[{describe_access_rules(Access.model_validate({'read': stated['read']}).read)}{scope}]"
