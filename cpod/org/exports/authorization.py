"""Decides whether `cpod decrypt` may decrypt a policy's values, and logs that it did."""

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
ValueCounts = Mapping[str, Counter[Rule]]  # How many values, by policy name and rule.

_REMEDY = "Put a client token that may read it in $CPOD_TOKEN, or pass --operator."


class ExportAuthorizer:
    """The checks that stand between an export and its plaintext.

    They are those of a read through the proxy: the policy must be neither revoked nor suspended, its access
    rules must let the caller read, and a sealed policy must unlock. In addition, operators must approve if
    the deployment has any, and the export is signed into the audit log, so that the policy's proof discloses
    it.
    """

    def __init__(self, context: AdminContext, keys: KeyManager, credential: ExportCredential) -> None:
        self._context = context
        self._keys = keys
        self._credential = credential
        self._authenticator = ClientAuthenticator(keys.catalog, context.cluster.public_key)
        self._verified_snapshot: PolicySnapshot | None = None
        if credential is None and context.home.config.require_token:
            raise CpodError(
                "This home has require_token. Put a client token in $CPOD_TOKEN, or pass --operator."
            )
        if isinstance(credential, OperatorKeys):
            with context.catalog.read() as db:
                roster = current_roster(db, context.cluster)
            if not (roster and credential.public_key in {one.public_key for one in roster.operators}):
                raise CpodError(f"This key of {credential.name} is not on the roster of operators.")

    async def permissions_for(self, names: Set[str], snapshot: PolicySnapshot) -> Permissions:
        """Returns permissions that decrypt these policies and no other. Raises if one is not allowed.

        It is called for each batch, so a suspension or another change stops a run that has begun.
        """
        if snapshot is not self._verified_snapshot:
            await self._keys.catalog.read(
                require_signed_policies, list(snapshot.by_id.values()), self._context.cluster.public_key
            )
            self._verified_snapshot = snapshot
        caller = await self._authenticate(snapshot)
        for name in sorted(names):
            await self._require_readable(snapshot.by_name[name], caller)
        return Permissions().with_locked(
            {name for name, loaded in snapshot.by_name.items() if not loaded.is_ended} - names
        )

    async def authorize(self, counts: ValueCounts) -> None:
        """Checks access, consumes the operators' approvals and logs the export.

        Call it before writing any value, so that none goes unlogged.
        """
        snapshot = await self._keys.snapshot()
        await self.permissions_for(counts.keys(), snapshot)
        for name in counts:  # Lease the keys first, so that an outage does not use up the approvals.
            await self._keys.data_keys.leases.get(snapshot.by_name[name].manifest)
        if counts:
            await asyncio.to_thread(
                self._consume_approvals_and_log, counts, await self._authenticate(snapshot)
            )

    async def _authenticate(self, snapshot: PolicySnapshot) -> client_tokens.ClientCredential | None:
        if isinstance(self._credential, OperatorKeys):
            return client_tokens.operator_credential(self._credential.recipient_key)
        return (
            await self._authenticator.authenticate(self._credential, snapshot, None)
            if self._credential
            else None
        )

    async def _require_readable(
        self, loaded: LoadedPolicy, caller: client_tokens.ClientCredential | None
    ) -> None:
        name = loaded.row.name
        if loaded.is_ended:
            raise CpodError(f"{name} has been revoked, so its values are gone.")
        if loaded.is_suspended:
            raise CpodError(
                f"{name} is suspended. `cpod resume` or `cpod cancel` lifts that; "
                "--policy or --customer can leave it out."
            )
        client = caller and caller.client
        identity = (
            CallerIdentity(
                attributes=client.attributes, customer=client.customer, any_spelling=client.any_spelling
            )
            if client
            else CallerIdentity()
        )
        if not ((caller and caller.is_operator) or may_read(loaded.policy, identity)):
            raise CpodError(f"The access rules of {name} do not let you read it. {_REMEDY}")
        if not await self._keys.unlock(loaded, caller.recipient_key if caller else None):
            raise CpodError(
                f"{name} is sealed, and `cpod sealed list` must show you as a recipient. {_REMEDY}"
            )

    def _consume_approvals_and_log(
        self, counts: ValueCounts, caller: client_tokens.ClientCredential | None
    ) -> None:
        catalog, cluster = self._context.catalog, self._context.cluster
        queue = approval_queue.ApprovalQueue(self._context)
        requests = []
        # A transaction of its own, so that the requests stay in the queue when approvals are missing.
        with catalog.write() as db:
            for name, fields in sorted(counts.items()):
                names = sorted(f"{rule.object}.{rule.field}" for rule in fields)
                statement = approval_queue.unprotect_statement(db, get_policy(db, name), "decrypt", names)
                requests.append((statement, queue.submit(db, statement, f"Decrypt an export of {name}")))
        approval_queue.raise_if_unapproved(pending for _, pending in requests)
        with catalog.write() as db:
            for statement, pending in requests:
                row = get_policy(db, statement.policy)
                approved = approval_queue.with_approvals(statement, pending)
                approval_queue.consume_approvals(db, cluster, row, approved)
                by_rule = counts[row.name].items()
                listed = tuple(
                    FieldCount(object=rule.object, field=rule.field, values=values)
                    for rule, values in by_rule
                )
                export = Export(policy_id=row.id, policy=row.name, fields=listed, at=now())
                audit_log.append(db, row.id, cluster.identity.sign(export))
                access_log.add_counts(
                    db, [self._access_row(caller, rule, values) for rule, values in by_rule]
                )
        self._context.sync_log()

    def _access_row(
        self, caller: client_tokens.ClientCredential | None, rule: Rule, values: int
    ) -> access_log.AccessRow:
        token_id, token_name = (caller.client.id, caller.client.name) if caller else ("", "")
        if isinstance(self._credential, OperatorKeys):
            token_name = f"(operator {self._credential.name})"
        hour = access_log.hour_of(datetime.now(UTC))
        return access_log.AccessRow(hour, "(decrypt)", token_id, rule.origin, "(decrypt)", token_name, values)
