"""Leave to decrypt: access rules, suspension, sealed keys, approvals, and the entry in the log."""

import asyncio
from collections import Counter
from collections.abc import Mapping, Set
from datetime import UTC, datetime

from cpod.admin.approvals import queue as approval_queue
from cpod.audit import log as audit_log
from cpod.audit import witnesses
from cpod.auth import client_tokens
from cpod.auth.operators import Unlocked, current_roster
from cpod.catalog import Catalog, access_log
from cpod.catalog.policies import get_policy
from cpod.errors import CpodError
from cpod.home import Home
from cpod.policy import Rule
from cpod.policy.authorization import Identity, may_read
from cpod.proof.disclosures import Export, FieldCount
from cpod.runtime.manager import KeyManager
from cpod.runtime.token_cache import Admission
from cpod.state.permissions import Permit
from cpod.state.snapshot import Entry, View
from cpod.state.versions import require_signed
from cpod.stores.cluster import Custody
from cpod_keystore.protocol.statements import now

Credential = Unlocked | str | None  # An operator, a client token, or nobody in particular.
Counts = Mapping[str, Counter[Rule]]  # Values by policy name and field.

_REMEDY = "Put a client token that may read it in $CPOD_TOKEN, or pass --operator."


class Leave:
    def __init__(
        self, home: Home, catalog: Catalog, custody: Custody, keys: KeyManager, credential: Credential
    ) -> None:
        self._catalog = catalog
        self._custody = custody
        self._keys = keys
        self._credential = credential
        self._admission = Admission(keys.catalog, custody.public_key)
        self._signed: View | None = None
        if credential is None and home.config.require_token:
            raise CpodError(
                "This home has require_token. Put a client token in $CPOD_TOKEN, or pass --operator."
            )
        if isinstance(credential, Unlocked):
            with catalog.read() as db:
                roster = current_roster(db, custody)
            if not (roster and credential.public_key in {one.public_key for one in roster.operators}):
                raise CpodError(f"This key of {credential.name} is not on the roster of operators.")

    async def permit(self, names: Set[str], view: View) -> Permit:
        """Opens these policies and no other, or raises. Asked for each batch, so a change stops a run."""
        if view is not self._signed:
            await self._keys.catalog.read(require_signed, list(view.by_id.values()), self._custody.public_key)
            self._signed = view
        presented = await self._presented(view)
        for name in sorted(names):
            await self._check(view.by_name[name], presented)
        return Permit().locking({name for name, entry in view.by_name.items() if not entry.ended} - names)

    async def obtain(self, counts: Counts) -> None:
        """Spends the approvals and logs the export. Call it before writing, so none goes unlogged."""
        view = await self._keys.view()
        await self.permit(counts.keys(), view)
        for name in counts:  # An outage should not cost the approvals.
            await self._keys.keyring.leases.get(view.by_name[name].manifest)
        if counts:
            await asyncio.to_thread(self._spend, counts, await self._presented(view))

    async def _presented(self, view: View) -> client_tokens.Presented | None:
        if isinstance(self._credential, Unlocked):
            return client_tokens.as_operator(self._credential.holder_key)
        return await self._admission.check(self._credential, view, None) if self._credential else None

    async def _check(self, entry: Entry, presented: client_tokens.Presented | None) -> None:
        name = entry.row.name
        if entry.ended:
            raise CpodError(f"{name} has been revoked, so its values are gone.")
        if entry.suspended:
            raise CpodError(
                f"{name} is suspended. `cpod resume` or `cpod cancel` lifts that; "
                "--policy or --customer can leave it out."
            )
        client = presented and presented.client
        identity = Identity(attributes=client.attributes, customer=client.customer) if client else Identity()
        if not ((presented and presented.is_operator) or may_read(entry.policy, identity)):
            raise CpodError(f"The access rules of {name} do not let you read it. {_REMEDY}")
        if not await self._keys.unlock(entry, presented.holder_key if presented else None):
            raise CpodError(f"{name} is sealed, and `cpod sealed list` must show you as a holder. {_REMEDY}")

    def _spend(self, counts: Counts, presented: client_tokens.Presented | None) -> None:
        desk = approval_queue.Desk(self._catalog, self._custody)
        asked = []
        with self._catalog.write() as db:
            for name, fields in sorted(counts.items()):
                names = sorted(f"{rule.object}.{rule.field}" for rule in fields)
                statement = approval_queue.unprotect(db, get_policy(db, name), "decrypt", names)
                asked.append((statement, desk.ask(db, statement, f"Decrypt an export of {name}")))
        approval_queue.check(pending for _, pending in asked)
        with self._catalog.write() as db:
            for statement, pending in asked:
                row = get_policy(db, statement.policy)
                approval_queue.spend(db, self._custody, row, approval_queue.granted(statement, pending))
                listed = tuple(
                    FieldCount(object=rule.object, field=rule.field, values=values)
                    for rule, values in counts[row.name].items()
                )
                export = Export(policy_id=row.id, policy=row.name, fields=listed, at=now())
                audit_log.append(db, row.id, self._custody.deployment.sign(export))
                access_log.add(db, [self._access(presented, *each) for each in counts[row.name].items()])
        witnesses.sync_log(self._catalog, self._custody)

    def _access(
        self, presented: client_tokens.Presented | None, rule: Rule, values: int
    ) -> access_log.Access:
        token_id, token_name = (presented.client.id, presented.client.name) if presented else ("", "")
        if isinstance(self._credential, Unlocked):
            token_name = f"(operator {self._credential.name})"
        hour = access_log.hour_of(datetime.now(UTC))
        return access_log.Access(hour, "(decrypt)", token_id, rule.origin, "(decrypt)", token_name, values)
