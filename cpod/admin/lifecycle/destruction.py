"""Destroying generations of a key, and logging the stores' word for it. Every step can be repeated."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.audit import log as audit_log
from cpod.errors import Unavailable
from cpod.stores.cluster import StoreCluster
from cpod.stores.quorum import StoreAnswers
from cpod_keystore.protocol.formats import LeasesEnded, Manifest, Order, Receipt
from cpod_keystore.protocol.store import NO_FRAGMENT

_POLL_SECONDS = 0.05


@dataclass(frozen=True, slots=True)
class KeyDestruction:
    manifest: Manifest
    signed: tuple[str, ...]  # Stores whose receipt is in the log.
    failures: dict[str, str]  # Why other stores gave none in this run.
    leases_ended: tuple[str, ...] = ()  # Stores whose word that no lease remains is in the log.

    @property
    def is_destroyed(self) -> bool:
        return len(self.signed) >= self.manifest.receipts_needed

    @property
    def lost(self) -> list[str]:
        """Stores that found no intact fragment to destroy, and so will never sign."""
        return [store for store, reason in self.failures.items() if NO_FRAGMENT in reason]

    @property
    def is_unprovable(self) -> bool:
        return len(self.lost) >= self.manifest.k

    @property
    def error(self) -> str | None:
        """None once the log shows that nobody can hold the key."""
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
    def is_unanimous(self) -> bool:
        return len(self.signed) == len(self.leases_ended) == self.manifest.n


def destroy_generations(
    context: AdminContext, manifests: Sequence[Manifest], order: Order
) -> list[KeyDestruction]:
    """Destroys the fragments, waits out the leases and logs both. The caller logs the order."""
    keys = [log_receipts(context, key, context.cluster.destroy(key, order)) for key in manifests]
    return [wait_for_leases(context, key) for key in keys]


def forward_receipts(context: AdminContext, manifest: Manifest) -> KeyDestruction:
    """Shows late stores the receipts of a key that is beyond recovery. That needs no order or operator."""
    with context.catalog.read() as db:
        receipts = list(logged_receipts(db, context.cluster, manifest).values())
    answers: StoreAnswers[Receipt] = StoreAnswers({}, {})
    if len(receipts) < manifest.n:
        answers = context.cluster.catch_up(manifest, receipts)
    return log_receipts(context, manifest, answers)


def logged_receipts(db: Connection, cluster: StoreCluster, manifest: Manifest) -> dict[int, Receipt]:
    """The log's valid receipts for a generation, by position."""
    return {
        position: receipt
        for position, receipt in audit_log.entries(db, manifest.policy_id, Receipt).items()
        if receipt.attests(manifest, cluster.public_key)
    }


def log_receipts(context: AdminContext, manifest: Manifest, answers: StoreAnswers[Receipt]) -> KeyDestruction:
    with context.catalog.write() as db:
        signed = {receipt.store for receipt in logged_receipts(db, context.cluster, manifest).values()}
        for store_id in sorted(answers.results.keys() - signed):
            audit_log.append(db, manifest.policy_id, answers.results[store_id])
            signed.add(store_id)
        ended = _lease_signers(db, manifest)
    failures = {store: reason for store, reason in sorted(answers.failures.items()) if store not in signed}
    return KeyDestruction(manifest, tuple(sorted(signed)), failures, tuple(sorted(ended)))


def wait_for_leases(context: AdminContext, key: KeyDestruction) -> KeyDestruction:
    """Waits until nobody can hold a destroyed key, and logs the stores' word for that."""
    manifest, silent = key.manifest, sorted({*key.signed} - {*key.leases_ended})
    if not (key.is_destroyed and silent):
        return key
    try:
        while key.error and (remaining := context.cluster.lease_remaining(manifest, key.signed)):
            time.sleep(min(remaining, _POLL_SECONDS))
    except Unavailable:
        return key
    answers = context.cluster.leases_ended(manifest, silent)
    with context.catalog.write() as db:
        ended = _lease_signers(db, manifest)
        for store_id in sorted(answers.results.keys() - ended):
            audit_log.append(db, manifest.policy_id, answers.results[store_id])
    return replace(key, leases_ended=tuple(sorted(ended | answers.results.keys())))


def _lease_signers(db: Connection, manifest: Manifest) -> set[str]:
    statements = audit_log.entries(db, manifest.policy_id, LeasesEnded).values()
    return {statement.store for statement in statements if statement.attests(manifest)}
