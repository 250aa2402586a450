"""Destroying generations of a key, and logging the evidence for it. Revocation and rotation both use this.

The evidence has two parts. A store signs a receipt when it has destroyed its fragment. A proxy may still have
the key in memory until its lease ends, so the store later also signs that no lease remains. A key is gone
once n-k+1 stores have signed both. Every step here can be repeated.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.audit import log as audit_log
from cpod.audit.receipts import SpanStart, find_signers, find_span_starts
from cpod.errors import Unavailable
from cpod.stores.cluster import StoreCluster
from cpod.stores.quorum import StoreAnswers
from cpod_keystore.protocol.formats import KeyringHeader, LeasesEnded, Manifest, Order, Receipt
from cpod_keystore.protocol.statements import now
from cpod_keystore.protocol.store import StoreErrorCode

_POLL_SECONDS = 0.05


@dataclass(frozen=True, slots=True)
class KeyDestruction:
    """How far the destruction of one generation has come, by the evidence in the audit log."""

    manifest: Manifest
    signed: tuple[str, ...]  # Stores whose receipt is in the log.
    failures: dict[str, str]  # By store: why the others gave no receipt in this run.
    leases_ended: tuple[str, ...] = ()  # Stores whose statement that no lease remains is in the log.
    lost: tuple[str, ...] = ()  # Stores that found no intact fragment to destroy, and so will never sign.

    @property
    def is_destroyed(self) -> bool:
        """Whether so many stores have signed that fewer than k fragments remain."""
        return len(self.signed) >= self.manifest.receipts_needed

    @property
    def is_unprovable(self) -> bool:
        """Whether so many fragments were lost that the receipts can never be enough."""
        return len(self.lost) >= self.manifest.k

    @property
    def error(self) -> str | None:
        """What evidence is missing, or None once the log shows that nobody can have the key."""
        needed = self.manifest.receipts_needed
        if self.is_unprovable:
            return (
                f"It takes {needed} receipts, and there are {len(self.signed)}. There will never be enough, "
                f"because {', '.join(self.lost)} had lost their fragments. Copies of those would still make "
                "the key, so no later erasure or revocation of this policy can be proved."
            )
        if not self.is_destroyed:
            return f"It takes {needed} receipts, and there are {len(self.signed)}."
        if len(self.leases_ended) < needed:
            return f"{needed} stores must sign that no lease remains, and {len(self.leases_ended)} have."
        return None

    @property
    def is_signed_by_all_stores(self) -> bool:
        """Whether all n stores have signed both statements, so that none need be asked again."""
        return len(self.signed) == len(self.leases_ended) == self.manifest.n


def destroy_generations(
    context: AdminContext,
    outstanding: Sequence[Manifest],
    order: Order | None,
    successor: KeyringHeader | None = None,
) -> list[KeyDestruction]:
    """Destroys the generations that the order names, and has stores catch up on the others.

    The caller logs the order first, and waits for the leases afterwards. The newest goes first, so that the
    key in use does not wait for those that are beyond recovery already.
    """
    keys = [
        destroy_fragments(context, key, order, successor)
        if order and order.covers(key)
        else forward_receipts(context, key)
        for key in reversed(outstanding)
    ]
    return keys[::-1]


def destroy_fragments(
    context: AdminContext, manifest: Manifest, order: Order, successor: KeyringHeader | None = None
) -> KeyDestruction:
    """Sends a signed order to the stores of one generation, and logs their receipts."""
    return log_receipts(context, manifest, context.cluster.destroy(manifest, order, successor))


def forward_receipts(context: AdminContext, manifest: Manifest) -> KeyDestruction:
    """Has stores that missed a destruction catch up, by showing them the other stores' receipts.

    The receipts show that the key is beyond recovery already, so this needs no order and no approval.
    """
    with context.catalog.read() as db:
        receipts = list(logged_receipts(db, context.cluster, manifest).values())
    # Also if all have signed, since a store whose folder came from a recovery kit may have lost its receipt.
    return log_receipts(context, manifest, context.cluster.catch_up(manifest, receipts))


def collect_evidence(context: AdminContext, manifest: Manifest) -> KeyDestruction:
    """Logs what the stores have already signed about a generation. It orders no destruction."""
    key = log_receipts(context, manifest, context.cluster.fetch_receipts(manifest))
    return _log_leases_ended(context, key, context.cluster.leases_ended(manifest, key.signed).results)


def logged_receipts(db: Connection, cluster: StoreCluster, manifest: Manifest) -> dict[int, Receipt]:
    """One generation's valid receipts, by their position in the audit log."""
    logged = audit_log.entries(db, manifest.policy_id, Receipt, naming=manifest.key_id)
    return {
        position: receipt
        for position, receipt in logged.items()
        if receipt.attests(manifest, cluster.public_key)
    }


def log_receipts(context: AdminContext, manifest: Manifest, answers: StoreAnswers[Receipt]) -> KeyDestruction:
    """Adds to the audit log those of the stores' receipts that it lacks."""
    with context.catalog.write() as db:
        before = read_destruction(db, context.cluster, manifest)
        for store_id in sorted(answers.results.keys() - before.signed):
            audit_log.append(db, manifest.policy_id, answers.results[store_id])
    signed = answers.results.keys() | before.signed
    return replace(
        before,
        signed=tuple(sorted(signed)),
        failures={store: why for store, why in sorted(answers.failures.items()) if store not in signed},
        lost=tuple(sorted(answers.failed_with(StoreErrorCode.NO_FRAGMENT) - signed)),
    )


def read_destruction(db: Connection, cluster: StoreCluster, manifest: Manifest) -> KeyDestruction:
    """How far the audit log shows a generation's destruction to have come. It asks no store."""
    signed = find_signers(db, cluster, manifest.policy_id, [manifest])[manifest.key_id]
    return KeyDestruction(manifest, tuple(sorted(signed)), {}, tuple(sorted(find_span_starts(db, manifest))))


def wait_for_leases(context: AdminContext, key: KeyDestruction) -> KeyDestruction:
    """Waits until every lease on a destroyed key has ended, and logs the stores' statements of that.

    If the key is not destroyed yet, or too few stores answer, it returns `key` as it is.
    """
    manifest, unconfirmed = key.manifest, sorted({*key.signed} - {*key.leases_ended})
    if not (key.is_destroyed and unconfirmed):
        return key
    try:
        while key.error and (remaining := context.cluster.lease_remaining(manifest, key.signed)):
            time.sleep(min(remaining, _POLL_SECONDS))
    except Unavailable:
        return key
    statements = context.cluster.leases_ended(manifest, unconfirmed).results
    if without_span := [store for store, statement in statements.items() if statement.span is None]:
        # A store signs a span only once it has been told the topic of one of the policy's log entries.
        context.sync_log()
        statements |= context.cluster.leases_ended(manifest, without_span).results
    return _log_leases_ended(context, key, statements)


def _log_leases_ended(
    context: AdminContext, key: KeyDestruction, statements: Mapping[str, LeasesEnded]
) -> KeyDestruction:
    """Logs each store's statement, unless the log has one from it whose span is as long."""
    manifest = key.manifest
    with context.catalog.write() as db:
        logged = find_span_starts(db, manifest)
        for store_id, statement in sorted(statements.items()):
            if SpanStart.of(manifest, statement.to_dict()).is_before(logged.get(store_id)):
                audit_log.append(db, manifest.policy_id, statement)
    return replace(key, leases_ended=tuple(sorted(logged.keys() | statements.keys())))


def date_completion(
    db: Connection, cluster: StoreCluster, destroyed: Sequence[Manifest], newest: Manifest
) -> str:
    """The time for a completion or an erasure: now, unless other machines' clocks make that too early."""
    receipts = (each for key in destroyed[-1:] for each in logged_receipts(db, cluster, key).values())
    return max(now(), newest.created_at, min((each.destroyed_at for each in receipts), default=now()))
