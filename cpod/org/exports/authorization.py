"""Leave to decrypt: access rules, suspension, sealed keys, approvals, and the entry in the log."""

import asyncio
from collections import Counter
from collections.abc import Mapping, Set
from datetime import UTC, datetime

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.context import AdminContext
from cpod.audit import log as audit_log
from cpod.auth import client_tokens
from cpod.auth.operators import OperatorKeys, current_roster
from cpod.catalog import access_log
from cpod.catalog.policies import get_policy
from cpod.errors import CpodError
from cpod.policy import Rule
from cpod.policy.authorization import CallerIdentity, may_read
from cpod.proof.disclosures import Export, FieldCount
from cpod.runtime.client_auth import ClientAuthenticator
from cpod.runtime.manager import KeyManager
from cpod.state.permissions import Permissions
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot
from cpod.state.versions import require_signed_policies
from cpod_keystore.protocol.statements import now

ExportCredential = OperatorKeys | str | None  # An operator, a client token, or nobody in particular.
Counts = Mapping[str, Counter[Rule]]  # Values by policy name and field.

_REMEDY = "Put a client token that may read it in $CPOD_TOKEN, or pass --operator."


class ExportAuthorizer:
    def __init__(
        self,
        context: AdminContext,
        keys: KeyManager,
        credential: ExportCredential,
    ) -> None:
        self._context = context
        self._keys = keys
        self._credential = credential
        self._admission = ClientAuthenticator(keys.catalog, context.cluster.public_key)
        self._signed: PolicySnapshot | None = None
        if credential is None and context.home.config.require_token:
            raise CpodError(
                "This home has require_token. Put a client token in $CPOD_TOKEN, or pass --operator."
            )
        if isinstance(credential, OperatorKeys):
            with context.catalog.read() as db:
                roster = current_roster(db, context.cluster)
            if not (roster and credential.public_key in {one.public_key for one in roster.operators}):
                raise CpodError(f"This key of {credential.name} is not on the roster of operators.")

    async def permit(self, names: Set[str], view: PolicySnapshot) -> Permissions:
        """Opens these policies and no other, or raises. Asked for each batch, so a change stops a run."""
        if view is not self._signed:
            await self._keys.catalog.read(
                require_signed_policies, list(view.by_id.values()), self._context.cluster.public_key
            )
            self._signed = view
        presented = await self._presented(view)
        for name in sorted(names):
            await self._check(view.by_name[name], presented)
        return Permissions().with_locked(
            {name for name, entry in view.by_name.items() if not entry.is_ended} - names
        )

    async def obtain(self, counts: Counts) -> None:
        """Spends the approvals and logs the export. Call it before writing, so none goes unlogged."""
        view = await self._keys.snapshot()
        await self.permit(counts.keys(), view)
        for name in counts:  # An outage should not cost the approvals.
            await self._keys.data_keys.leases.get(view.by_name[name].manifest)
        if counts:
            await asyncio.to_thread(self._spend, counts, await self._presented(view))

    async def _presented(self, view: PolicySnapshot) -> client_tokens.ClientCredential | None:
        if isinstance(self._credential, OperatorKeys):
            return client_tokens.operator_credential(self._credential.recipient_key)
        return await self._admission.authenticate(self._credential, view, None) if self._credential else None

    async def _check(self, entry: LoadedPolicy, presented: client_tokens.ClientCredential | None) -> None:
        name = entry.row.name
        if entry.is_ended:
            raise CpodError(f"{name} has been revoked, so its values are gone.")
        if entry.is_suspended:
            raise CpodError(
                f"{name} is suspended. `cpod resume` or `cpod cancel` lifts that; "
                "--policy or --customer can leave it out."
            )
        client = presented and presented.client
        identity = (
            CallerIdentity(attributes=client.attributes, customer=client.customer)
            if client
            else CallerIdentity()
        )
        if not ((presented and presented.is_operator) or may_read(entry.policy, identity)):
            raise CpodError(f"The access rules of {name} do not let you read it. {_REMEDY}")
        if not await self._keys.unlock(entry, presented.recipient_key if presented else None):
            raise CpodError(f"{name} is sealed, and `cpod sealed list` must show you as a holder. {_REMEDY}")

    def _spend(self, counts: Counts, presented: client_tokens.ClientCredential | None) -> None:
        desk = approval_queue.ApprovalQueue(self._context)
        asked = []
        with self._context.catalog.write() as db:
            for name, fields in sorted(counts.items()):
                names = sorted(f"{rule.object}.{rule.field}" for rule in fields)
                statement = approval_queue.unprotect_statement(db, get_policy(db, name), "decrypt", names)
                asked.append((statement, desk.submit(db, statement, f"Decrypt an export of {name}")))
        approval_queue.raise_if_unapproved(pending for _, pending in asked)
        with self._context.catalog.write() as db:
            for statement, pending in asked:
                row = get_policy(db, statement.policy)
                approval_queue.consume_approvals(
                    db, self._context.cluster, row, approval_queue.with_approvals(statement, pending)
                )
                listed = tuple(
                    FieldCount(object=rule.object, field=rule.field, values=values)
                    for rule, values in counts[row.name].items()
                )
                export = Export(policy_id=row.id, policy=row.name, fields=listed, at=now())
                audit_log.append(db, row.id, self._context.cluster.identity.sign(export))
                access_log.add_counts(
                    db, [self._access(presented, *each) for each in counts[row.name].items()]
                )
        self._context.sync_log()

    def _access(
        self, presented: client_tokens.ClientCredential | None, rule: Rule, values: int
    ) -> access_log.AccessRow:
        token_id, token_name = (presented.client.id, presented.client.name) if presented else ("", "")
        if isinstance(self._credential, OperatorKeys):
            token_name = f"(operator {self._credential.name})"
        hour = access_log.hour_of(datetime.now(UTC))
        return access_log.AccessRow(hour, "(decrypt)", token_id, rule.origin, "(decrypt)", token_name, values)
