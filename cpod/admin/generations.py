"""Making and listing the generations of a policy's key (its KEK).

Each generation has a signed manifest, which says where its fragments are and names the generation before it.
A policy gets one for each erasure, so routine work looks only at the *outstanding* ones: the newest, and any
that some store has yet to confirm as destroyed. A catalog that has adopted a newer key lacks most of those in
between. docs/spec/key-tree.md#generations has the rules.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager

from sqlalchemy import Connection

from cpod.admin.offsite import kits
from cpod.admin.policy_rows import newest_schedule
from cpod.audit import log as audit_log
from cpod.auth import recipients
from cpod.catalog import Catalog
from cpod.catalog.policies import (
    PolicyRow,
    add_generation,
    get_policy,
    list_manifests,
    list_outstanding_manifests,
    update_policy,
)
from cpod.crypto import fragments
from cpod.crypto.access import AccessKey
from cpod.crypto.kek import Kek
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.formats import Manifest, Placement, commitment_to
from cpod_keystore.protocol.statements import MalformedDocument, now


def rotation_lock(catalog: Catalog, policy_id: str, seconds: float) -> AbstractContextManager[bool]:
    """The lock of whoever changes a policy's generations or pages. It yields whether it was taken in time."""
    return catalog.named_lock(f"rotation-{policy_id.encode().hex()}", seconds)


def create_generation(
    db: Connection, cluster: StoreCluster, policy_name: str, k: int, n: int, kek: Kek | None = None
) -> Manifest:
    """Places a new KEK on n stores and makes it the policy's current key.

    Call it in a write transaction. If that is rolled back, the fragments left at the stores protect nothing
    and block nothing. Generating `kek` beforehand keeps that slow step outside the write lock.

    A sealed policy's key is locked before it leaves this process. Its first recipients are the operators.
    """
    policy = get_policy(db, policy_name)
    if policy.state.is_ended:
        raise CpodError(f"Policy {policy.name} has been revoked, so it gets no new key.")
    document, kek = Policy.from_json(policy.document), kek or Kek.generate()
    access_key = AccessKey.generate() if document.access.sealed else None
    operators = list(recipients.operator_recipients(db, cluster)) if access_key else []
    if access_key and not operators:
        raise recipients.no_operators_error(policy.name)
    kek = kek.locked_by(access_key.public) if access_key else kek
    manifest = place_generation(cluster, policy, list_outstanding(db, cluster, policy), k, n, kek)
    record_generation(db, manifest)
    if access_key:
        recipients.UnwrappedAccessKey.for_new_generation(
            access_key, manifest, recipients.read_rules_of(document), operators
        ).save(db, manifest)
    return manifest


def place_generation(
    cluster: StoreCluster, policy: PolicyRow, earlier: Sequence[Manifest], k: int, n: int, kek: Kek
) -> Manifest:
    """Splits a KEK, gives n stores their fragments, and returns its manifest. The catalog is not changed.

    The new generation follows the last of the `earlier` ones.
    """
    parts = fragments.split(kek, k, n)
    placements = (
        Placement(
            store=store.id,
            public_key=store.public_key,
            zone=store.zone,
            index=index,
            commitment=commitment_to(part),
        )
        for index, (store, part) in enumerate(zip(cluster.identity.choose_stores(n), parts, strict=True), 1)
    )
    manifest = cluster.identity.sign(
        Manifest(
            policy_id=policy.id,
            policy=policy.name,
            generation=earlier[-1].generation + 1 if earlier else 1,
            previous=earlier[-1].digest() if earlier else None,
            key_id=kek.id,
            algorithm=kek.algorithm,
            access_key=kek.access_key,
            k=k,
            n=n,
            placements=tuple(placements),
            created_at=now(),
        )
    )
    cluster.place(manifest, parts, newest_schedule(policy))
    # Before any value depends on the key: a catalog in PostgreSQL would outlive the fragments in the home.
    kits.require_sent(cluster.home, manifest)
    return manifest


def record_generation(db: Connection, manifest: Manifest, *, is_current: bool = True) -> None:
    """Adds a generation that the stores have to the catalog and the audit log."""
    add_generation(db, manifest.policy_id, manifest.key_id, manifest.generation, manifest.to_json())
    if is_current:
        update_policy(db, manifest.policy_id, key_id=manifest.key_id)
    audit_log.append(db, manifest.policy_id, manifest)


def list_outstanding(db: Connection, cluster: StoreCluster, policy: PolicyRow) -> list[Manifest]:
    """A policy's outstanding generations, oldest first. The last is its newest."""
    return _checked(list_outstanding_manifests(db, policy.id), cluster, policy)


def list_outstanding_up_to(
    db: Connection, cluster: StoreCluster, policy: PolicyRow, number: int
) -> list[Manifest]:
    """The generation with this number, the one that it replaced, and the outstanding ones before those."""
    earlier = [key for key in list_outstanding(db, cluster, policy) if key.generation < number - 1]
    return earlier + _checked(list_manifests(db, policy.id, number - 1, number), cluster, policy)


def get_generation(db: Connection, cluster: StoreCluster, policy: PolicyRow, number: int) -> Manifest | None:
    """The policy's generation with this number, if the catalog has it."""
    return next(iter(_checked(list_manifests(db, policy.id, number, number), cluster, policy)), None)


def list_generations(
    db: Connection, cluster: StoreCluster, policy: PolicyRow, first: int = 1
) -> list[Manifest]:
    """All the generations from `first` on that the catalog has, oldest first. They may be very many."""
    return _checked(list_manifests(db, policy.id, first), cluster, policy)


def _checked(texts: Sequence[str], cluster: StoreCluster, policy: PolicyRow) -> list[Manifest]:
    """The manifests, checked so that an edited catalog cannot turn an order against another policy's key."""
    damaged = CpodError(
        f"The catalog's record of the keys of policy {policy.name} is damaged. Restore it from a backup."
    )
    try:
        manifests = [Manifest.from_json(text) for text in texts]
    except MalformedDocument:
        raise damaged from None
    for manifest in manifests:
        is_of_policy = (manifest.policy_id, manifest.policy) == (policy.id, policy.name)
        if not (is_of_policy and cluster.is_authentic(manifest)):
            raise damaged
    return manifests
