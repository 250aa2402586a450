"""`cpod sealed sync`: brings each sealed policy's recipients in line with the operators, tokens and rules.

The operators, the client tokens and the read rules all come from the catalog, which a thief may have edited.
So whatever would widen access is put to the operator as a question. It is measured against the policy's
recipient list, which only a recipient can have written. A recipient that is removed has had the key, so a
rotation follows.
"""

import json
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.request import Unprotect
from cpod.admin.context import AdminContext
from cpod.admin.keyrings import publish
from cpod.admin.policy_rows import list_live_policies
from cpod.admin.rotation.recipient_transfer import SealRequest
from cpod.admin.rotation.result import RotationResult
from cpod.admin.rotation.rotate import rotate_key
from cpod.audit import log as audit_log
from cpod.auth import client_tokens, recipients
from cpod.auth.operators import current_roster
from cpod.auth.recipients import Recipient, RecipientList, UnwrappedAccessKey
from cpod.catalog import rotations
from cpod.catalog.policies import PolicyRow, get_policy
from cpod.crypto.access import public_key_hex
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.policy.access import Access, describe_access_rules
from cpod.policy.authorization import client_token_may_read
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.approvals import Roster, approvers
from cpod_keystore.protocol.formats import Manifest

Confirm = Callable[[str], bool]  # Puts a question to the operator.


@dataclass(frozen=True, slots=True)
class SealedPolicyStatus:
    """Who can unlock a policy that is sealed or is to be, and who should be able to."""

    row: PolicyRow
    manifest: Manifest
    policy: Policy
    recipient_list: RecipientList | None  # Not verified. None if it is missing or damaged.
    known: dict[Recipient, str]  # Every operator and live client token, with a description.
    entitled: list[Recipient]  # The operators, and the client tokens that the read rules admit.
    is_rotating: bool  # If so, the key before this one still exists.

    @property
    def recipients(self) -> list[Recipient]:
        return self.recipient_list.recipients if self.recipient_list else []

    @property
    def operators(self) -> list[Recipient]:
        """The recipients who are still operators."""
        return [
            recipient
            for recipient in self.recipients
            if recipient.kind == "operator" and recipient in self.known
        ]

    @property
    def pending_actions(self) -> list[str]:
        """What a sync has to do, in words. Empty if the policy is up to date."""
        if self.manifest.access_key is None:
            return ["seal it"]
        if self.recipient_list is None:
            return ["restore the catalog, whose list of recipients is damaged"]
        if not self.policy.access.sealed:
            return ["unseal it"]
        current, entitled = set(self.recipients), set(self.entitled)
        actions = []
        if self.recipient_list.rules != recipients.read_rules_of(self.policy):
            actions.append("agree to new read rules")
        actions += [f"grant to {recipient}" for recipient in self.entitled if recipient not in current]
        actions += [f"remove {recipient}" for recipient in self.recipients if recipient not in entitled]
        return [*actions, "rotate its key"] if self.recipient_list.wants_rotation else actions


@dataclass(frozen=True, slots=True)
class SyncResult:
    """What a sync changed for one policy, and what it could not."""

    policy: str
    granted: tuple[Recipient, ...] = ()
    removed: tuple[Recipient, ...] = ()
    declined: tuple[str, ...] = ()  # The actions to which the operator said no.
    rotation: RotationResult | None = None
    error: str | None = None
    awaits_approval: bool = False  # `error` is only that operators have yet to approve unsealing.

    @property
    def is_complete(self) -> bool:
        return not (self.declined or self.error or (self.rotation and self.rotation.error))


def list_sealed_policies(context: AdminContext) -> list[SealedPolicyStatus]:
    """The live policies that are sealed or are to be.

    It needs no credential, and so cannot verify their recipient lists. If there are none, it asks no store.
    """
    with context.catalog.read() as db:
        return list(_read_statuses(db, context.cluster))


def list_unfinished_sealings(context: AdminContext, names: Collection[str]) -> list[str]:
    """Those of the named sealed policies whose previous key still exists.

    Until their rotation is finished, those whom sealing shuts out can still read with that key.
    """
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
    """Refuses a roster that keeps no operator who can unlock a sealed policy.

    Only a recipient can pass the key on, so no operator could ever get it again.
    """
    staying = {operator.holder_key for operator in roster.operators}
    with context.catalog.read() as db:
        for status in _read_statuses(db, context.cluster):
            with_key = status.operators
            if with_key and not any(recipient.public_key in staying for recipient in with_key):
                raise CpodError(
                    f"No operator would be left with the key of {status.row.name}, so the operators were "
                    f"not changed. First have {_join_names(with_key)} run `cpod sealed sync`, to pass it on."
                )


def sync_sealed_policies(
    context: AdminContext, recipient_key: X25519PrivateKey, confirm: Confirm
) -> list[SyncResult]:
    """Syncs each policy that needs it. One that fails does not hold up the others.

    `confirm` is asked about each change that widens access.
    """
    results = []
    for status in list_policies_to_sync(context):
        try:
            results.append(_RecipientSync(context, status, recipient_key, confirm).run())
        except CpodError as error:
            results.append(SyncResult(status.row.name, error=str(error)))
    return results


class _RecipientSync:
    """The sync of one policy, by the operator who has `recipient_key`."""

    def __init__(
        self,
        context: AdminContext,
        status: SealedPolicyStatus,
        recipient_key: X25519PrivateKey,
        confirm: Confirm,
    ) -> None:
        self._context, self._catalog, self._cluster = context, context.catalog, context.cluster
        self._status, self._recipient_key, self._confirm = status, recipient_key, confirm
        self._name, self._rules = status.row.name, recipients.read_rules_of(status.policy)
        self._declined: list[str] = []

    def run(self) -> SyncResult:
        status = self._status
        if status.manifest.access_key is None:
            return self._seal()
        self._check_still_an_operator()
        before = recipients.unwrap_access_key(status.recipient_list, status.manifest, self._recipient_key)
        # Former operators and ended client tokens lose the key, whatever the operator answers below.
        wanted = [recipient for recipient in before.recipient_list.recipients if recipient in status.known]
        after, error = before, None
        if status.policy.access.sealed:
            after = after.with_changes(unseal=False)
            if self._accepts_rules(before.recipient_list.rules):
                wanted, after = self._choose_recipients(), after.with_changes(rules=self._rules)
        elif not before.recipient_list.unseal:
            try:
                after = after.with_changes(unseal=self._may_unseal())
            except approval_queue.ApprovalNeeded as needed:
                error = str(needed)
        after = after.with_recipients(self._require_an_operator(wanted))
        self._save(before.recipient_list, after)
        result = replace(self._result(wanted), error=error, awaits_approval=error is not None)
        return self._rotate(result) if after.recipient_list.wants_rotation else result

    def _check_still_an_operator(self) -> None:
        """Stops a former operator, whose sync would remove their own key and then be unable to rotate."""
        status, own_key = self._status, public_key_hex(self._recipient_key)
        if status.operators and all(recipient.public_key != own_key for recipient in status.known):
            raise CpodError(
                f"This key is no longer an operator's. Have {_join_names(status.operators)} run "
                "`cpod sealed sync`."
            )

    def _accepts_rules(self, agreed: str) -> bool:
        """Whether the policy's read rules are those agreed to before, or the operator agrees to them now."""
        return agreed == self._rules or self._operator_agrees(
            f"let {_describe_readers(self._rules)} read, in place of {_describe_readers(agreed)}"
        )

    def _save(self, before: RecipientList, after: UnwrappedAccessKey) -> None:
        """Replaces the recipient list, unless it or the key has changed while the operator was asked."""
        with self._context.change() as db:
            key = manifest_of(get_policy(db, self._name))
            if (key, recipients.read_unverified_list(db, key.key_id)) != (self._status.manifest, before):
                raise CpodError("Another command has changed its recipients. Run this one again.")
            after.save(db, key)
            row = get_policy(db, self._name)
        # An older backup gets the list from the stores. Upkeep sends it to any that misses this.
        publish.send_where_lacking(self._context, row, self._cluster.keyrings.list_known([row.id])[row.id])

    def _seal(self) -> SyncResult:
        """Seals a policy for the first time, by rotating it to a locked key."""
        if not any(recipient.kind == "operator" for recipient in self._status.entitled):
            raise recipients.no_operators_error(self._name)
        if not self._operator_agrees(f"seal it, and let {_describe_readers(self._rules)} read"):
            return self._result([])
        wanted = self._require_an_operator(self._choose_recipients())
        return self._rotate(self._result(wanted), SealRequest(self._rules, tuple(wanted)))

    def _may_unseal(self) -> bool:
        """Whether this operator agrees to unseal the policy. Raises ApprovalNeeded unless m have approved.

        `policy apply` asks for that approval, but the document may have been edited in the catalog instead.
        So the log must have an approval that was given since the current key was made.
        """
        if not self._operator_agrees("unseal it, so that the home and its stores are enough to read it"):
            return False
        row, manifest = self._status.row, self._status.manifest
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

    def _choose_recipients(self) -> list[Recipient]:
        """The entitled recipients. The operator is asked about each new one, other than their own key."""
        status, own_key = self._status, public_key_hex(self._recipient_key)
        current = set(status.recipients)
        return [
            recipient
            for recipient in status.entitled
            if recipient in current
            or recipient.public_key == own_key
            or self._operator_agrees(f"give its key to {recipient} ({status.known[recipient]})")
        ]

    def _require_an_operator(self, wanted: list[Recipient]) -> list[Recipient]:
        if not any(recipient.kind == "operator" for recipient in wanted):
            raise CpodError("That would leave no operator with its key, so its recipients were not changed.")
        return wanted

    def _operator_agrees(self, action: str) -> bool:
        agrees = self._confirm(f"{self._name}: {action}?")
        if not agrees:
            self._declined.append(action)
        return agrees

    def _result(self, wanted: list[Recipient]) -> SyncResult:
        before, after = set(self._status.recipients), set(wanted)
        granted = tuple(recipient for recipient in wanted if recipient not in before)
        removed = tuple(recipient for recipient in self._status.recipients if recipient not in after)
        return SyncResult(self._name, granted, removed, tuple(self._declined))

    def _rotate(self, result: SyncResult, seal_request: SealRequest | None = None) -> SyncResult:
        try:
            rotation = rotate_key(
                self._context,
                self._name,
                only_if_due=True,
                recipient_key=self._recipient_key,
                seal_request=seal_request,
            )
        except CpodError as error:
            rotation = RotationResult(self._name, error=str(error))
        if seal_request and not (rotation.manifest and rotation.manifest.access_key):
            result = replace(result, granted=(), error="It is not sealed yet.")
        return replace(result, rotation=rotation)


def _read_statuses(db: Connection, cluster: StoreCluster) -> Iterator[SealedPolicyStatus]:
    live = ((row, manifest_of(row), Policy.from_json(row.document)) for row in list_live_policies(db))
    concerned = [(row, key, policy) for row, key, policy in live if key.access_key or policy.access.sealed]
    if not concerned:
        return
    operators = {
        recipient: f"recipient key {recipient.public_key[:16]}"
        for recipient in recipients.operator_recipients(db, cluster)
    }
    tokens = {
        Recipient(kind="token", name=client.name, public_key=client.public_key): client
        for client in client_tokens.live_clients(db, cluster.public_key)
    }
    known = operators | {recipient: _describe_token(client) for recipient, client in tokens.items()}
    for row, manifest, policy in concerned:
        readers = (
            recipient
            for recipient, client in tokens.items()
            if client_token_may_read(
                policy, client.attributes, client.customer, any_spelling=client.any_spelling
            )
        )
        recipient_list = recipients.read_unverified_list(db, manifest.key_id)
        yield SealedPolicyStatus(
            row,
            manifest,
            policy,
            recipient_list,
            known,
            [*operators, *readers],
            rotations.unfinished_rotation(db, row.id) is not None,
        )


def _describe_token(client: client_tokens.Client) -> str:
    """What an operator is told of a client token. Its id comes from its key; the rest could be forged."""
    attributes = (f"{name}={value!a}" for name, value in client.attributes.items())
    return ", ".join([f"id {client.id}", *attributes, f"created {client.created_at}"])


def _join_names(operators: list[Recipient]) -> str:
    return " or ".join(recipient.name for recipient in operators)


def _describe_readers(rules: str) -> str:
    stated = json.loads(rules)
    scope = f" within customer {stated['customer']}" if stated["customer"] else ""
    return f"[{describe_access_rules(Access.model_validate({'read': stated['read']}).read)}{scope}]"
