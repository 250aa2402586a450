"""Destroying generations of a key, and logging the evidence for it. Revocation and rotation both use this.

The evidence has two parts. A store signs a receipt when it has destroyed its fragment. A proxy may still have
the key in memory until its lease ends, so the store later also signs that no lease remains. A key is gone
once n-k+1 stores have signed both. Every step here can be repeated.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.audit import log as audit_log
from cpod.audit.receipts import find_leases_ended, find_signers
from cpod.errors import Unavailable
from cpod.stores.cluster import StoreCluster
from cpod.stores.quorum import StoreAnswers
from cpod_keystore.protocol.formats import KeyringHeader, LeasesEnded, Manifest, Order, Receipt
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
    context: AdminContext, manifests: Sequence[Manifest], order: Order, successor: KeyringHeader | None = None
) -> list[KeyDestruction]:
    """Destroys the fragments, waits for the leases to end, and logs both. The caller logs the order first."""
    keys = [destroy_fragments(context, manifest, order, successor) for manifest in manifests]
    return [wait_for_leases(context, key) for key in keys]


def destroy_fragments(
    context: AdminContext, manifest: Manifest, order: Order, successor: KeyringHeader | None = None
) -> KeyDestruction:
    """Sends a signed order to the stores of one generation, and logs their receipts."""
    return log_receipts(context, manifest, context.cluster.destroy(manifest, order, successor))


def destroy_all_fragments(
    context: AdminContext, manifests: Sequence[Manifest], order: Order
) -> list[KeyDestruction]:
    """`destroy_fragments` for all of a policy's generations, with one pass over the audit log.

    The newest goes first, so that the key in use does not wait for those that rotations have destroyed.
    """
    asked = [(manifest, context.cluster.destroy(manifest, order)) for manifest in reversed(manifests)]
    return _log_receipts_of_each(context, asked[::-1])


def forward_receipts(context: AdminContext, manifest: Manifest) -> KeyDestruction:
    """Has stores that missed a destruction catch up, by showing them the other stores' receipts.

    The receipts show that the key is beyond recovery already, so this needs no order and no approval.
    """
    with context.catalog.read() as db:
        receipts = list(logged_receipts(db, context.cluster, manifest).values())
    # Also if all have signed, since a store whose folder came from a recovery kit may have lost its receipt.
    return log_receipts(context, manifest, context.cluster.catch_up(manifest, receipts))


def collect_evidence(context: AdminContext, manifests: Sequence[Manifest]) -> None:
    """Logs what the stores have already signed about these generations. It orders no destruction."""
    if not manifests:
        return
    policy_id = manifests[0].policy_id
    with context.catalog.read() as db:
        logged = _logged_evidence(db, policy_id)
    found: list[Receipt | LeasesEnded] = []
    for manifest in manifests:
        if any((LeasesEnded, manifest.digest(), place.store) not in logged for place in manifest.placements):
            receipts = context.cluster.fetch_receipts(manifest).results
            found += [*receipts.values(), *context.cluster.leases_ended(manifest, receipts).results.values()]
    with context.catalog.write() as db:
        logged = _logged_evidence(db, policy_id)
        for statement in found:
            if (type(statement), statement.manifest, statement.store) not in logged:
                audit_log.append(db, policy_id, statement)


def logged_receipts(db: Connection, cluster: StoreCluster, manifest: Manifest) -> dict[int, Receipt]:
    """One generation's valid receipts, by their position in the audit log. For many, use `find_signers`."""
    logged = audit_log.entries(db, manifest.policy_id, Receipt, naming=manifest.key_id)
    return {
        position: receipt
        for position, receipt in logged.items()
        if receipt.attests(manifest, cluster.public_key)
    }


def log_receipts(context: AdminContext, manifest: Manifest, answers: StoreAnswers[Receipt]) -> KeyDestruction:
    """Adds to the audit log those of the stores' receipts that it lacks."""
    return _log_receipts_of_each(context, [(manifest, answers)])[0]


def _log_receipts_of_each(
    context: AdminContext, asked: Sequence[tuple[Manifest, StoreAnswers[Receipt]]]
) -> list[KeyDestruction]:
    manifests, keys = [manifest for manifest, _ in asked], []
    policy_id = manifests[0].policy_id
    with context.catalog.write() as db:
        signers = find_signers(db, context.cluster, policy_id, manifests)
        ended = find_leases_ended(db, policy_id, manifests)
        for manifest, answers in asked:
            for store_id in sorted(answers.results.keys() - signers[manifest.key_id]):
                audit_log.append(db, policy_id, answers.results[store_id])
            signed = signers[manifest.key_id] | answers.results.keys()
            failures = {store: why for store, why in sorted(answers.failures.items()) if store not in signed}
            lost = answers.failed_with(StoreErrorCode.NO_FRAGMENT) - signed
            keys.append(
                KeyDestruction(
                    manifest,
                    tuple(sorted(signed)),
                    failures,
                    tuple(sorted(ended[manifest.key_id])),
                    tuple(sorted(lost)),
                )
            )
    return keys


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
    answers = context.cluster.leases_ended(manifest, unconfirmed)
    with context.catalog.write() as db:
        ended = find_leases_ended(db, manifest.policy_id, [manifest])[manifest.key_id]
        for store_id in sorted(answers.results.keys() - ended):
            audit_log.append(db, manifest.policy_id, answers.results[store_id])
    return replace(key, leases_ended=tuple(sorted(ended | answers.results.keys())))


def _logged_evidence(db: Connection, policy_id: str) -> set[tuple[type, str, str]]:
    """The kind, manifest digest and store of each receipt and statement about leases in the log."""
    statements: list[Receipt | LeasesEnded] = [
        *audit_log.entries(db, policy_id, Receipt).values(),
        *audit_log.entries(db, policy_id, LeasesEnded).values(),
    ]
    return {(type(each), each.manifest, each.store) for each in statements}
