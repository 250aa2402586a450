"""What a deployment and its stores sign about keys, their destruction and the log."""

import hashlib
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cpod_keystore.protocol.approvals import Approvable
from cpod_keystore.protocol.statements import Count, Document, Hex32, Label, Statement, Time, seconds_of

MAX_STORES = 255
LOCAL_ZONE = "local"

StoreId = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,62}$")]
Zone = Annotated[str, Field(pattern=r"^\P{Cc}+$", max_length=63)]
MediumName = Literal["file", "pkcs11"]
Method = Literal["overwrite-ones-random-zeros", "destroy-key-and-overwrite"]

METHODS: dict[MediumName, Method] = {
    "file": "overwrite-ones-random-zeros",
    "pkcs11": "destroy-key-and-overwrite",
}


def commitment_to(fragment: bytes) -> str:
    return hashlib.sha256(b"cpod/fragment-commitment/v1\0" + fragment).hexdigest()


class StoreIdentity(Document):
    id: StoreId
    public_key: Hex32
    zone: Zone = LOCAL_ZONE


class Placement(Document):
    store: StoreId
    public_key: Hex32
    index: Count
    commitment: Hex32
    zone: Zone = LOCAL_ZONE


class Manifest(Statement):
    """One generation of a policy's key and where its fragments are. Signed by the deployment."""

    type: Literal["cpod/manifest/v1"] = "cpod/manifest/v1"
    policy_id: Label
    policy: Label
    generation: Annotated[Count, Field(ge=1)]
    previous: Hex32 | None
    key_id: Hex32
    algorithm: Label
    k: Count
    n: Count
    placements: tuple[Placement, ...]
    created_at: Time
    access_key: Hex32 | None = None  # A sealed policy's: what the fragments hold is encrypted to it.

    @model_validator(mode="after")
    def _has_one_store_for_each_share(self) -> Self:
        if not 1 <= self.k <= self.n <= MAX_STORES:
            raise ValueError(f"k and n must satisfy 1 <= k <= n <= {MAX_STORES}")
        if [place.index for place in self.placements] != list(range(1, self.n + 1)):
            raise ValueError("the placements must be numbered from 1 to n")
        stores = {place.store for place in self.placements}
        keys = {place.public_key for place in self.placements}
        if not len(stores) == len(keys) == self.n:
            raise ValueError("each placement needs a store and a public key of its own")
        return self

    @property
    def receipts_needed(self) -> int:
        """After this many destructions, fewer than k fragments remain."""
        return self.n - self.k + 1

    def placement_at(self, store: str) -> Placement | None:
        return next((place for place in self.placements if place.store == store), None)


class Order(Approvable):
    """The deployment's order to destroy at once the generations whose manifests have these digests."""

    type: Literal["cpod/order/v1"] = "cpod/order/v1"
    policy_id: Label
    reason: Literal["revocation", "rotation"]
    manifests: tuple[Hex32, ...]
    sequence: Count = 0  # Of the policy's Term when it was asked for. A later Term voids the approvals.
    ordered_at: Time

    def covers(self, manifest: Manifest) -> bool:
        return self.policy_id == manifest.policy_id and manifest.digest() in self.manifests


class DestructionSchedule(Approvable):
    """When a policy's keys end. Signed by the deployment. The highest `sequence` is the one in force."""

    type: Literal["cpod/term/v1"] = "cpod/term/v1"
    policy_id: Label
    sequence: Count
    reason: Literal["revocation", "expiry"] | None
    suspend_at: Time | None
    destroy_at: Time | None
    issued_at: Time

    @model_validator(mode="after")
    def _has_real_dates(self) -> Self:
        for time in filter(None, (self.suspend_at, self.destroy_at, self.issued_at)):
            seconds_of(time)
        if self.destroy_at and not self.reason:
            raise ValueError("a date of destruction needs a reason")
        return self

    def covers(self, manifest: Manifest) -> bool:
        return self.policy_id == manifest.policy_id and self.destroy_at is not None

    def hastens(self, held: "DestructionSchedule | None") -> bool:
        """Whether it sets a date of destruction where there was none, or an earlier one."""
        before = held.destroy_at if held else None
        return self.destroy_at is not None and (before is None or self.destroy_at < before)

    def is_due(self, time: str) -> bool:
        return self.destroy_at is not None and self.destroy_at <= time


class _AboutFragment(Statement):
    """What a store signs about its fragment of one key. `manifest` is the manifest's digest."""

    store: StoreId
    key_id: Hex32
    manifest: Hex32

    def _is_from_custodian_of(self, manifest: Manifest) -> bool:
        place = manifest.placement_at(self.store)
        return (
            place is not None
            and (self.key_id, self.manifest) == (manifest.key_id, manifest.digest())
            and self.is_signed_by(place.public_key)
        )


class Receipt(_AboutFragment):
    """A store's word that it found its fragment intact and destroyed it, and in what medium."""

    type: Literal["cpod/receipt/v1"] = "cpod/receipt/v1"
    commitment: Hex32
    order: Annotated[Order | DestructionSchedule, Field(discriminator="type")]
    roster: Hex32 | None = None  # The digest of the roster by which the store found `order` approved.
    medium: MediumName = "file"
    method: Method
    destroyed_at: Time

    def attests(self, manifest: Manifest, deployment_key: str) -> bool:
        """Whether the store that the manifest names signed this, about the fragment placed there."""
        place = manifest.placement_at(self.store)
        return (
            place is not None
            and self.commitment == place.commitment
            and self.method == METHODS[self.medium]
            and self.order.covers(manifest)
            and (isinstance(self.order, Order) or self.order.is_due(self.destroyed_at))
            and self.order.is_signed_by(deployment_key)
            and self._is_from_custodian_of(manifest)
        )


class LastHolder(Document):
    holder: Label
    ended: Literal["released", "ran-out"]


class LeasesEnded(_AboutFragment):
    """A store's word that its fragment is destroyed and that no lease it granted on the key still runs."""

    type: Literal["cpod/leases-ended/v1"] = "cpod/leases-ended/v1"
    holders: tuple[LastHolder, ...]
    signed_at: Time

    def attests(self, manifest: Manifest) -> bool:
        return self._is_from_custodian_of(manifest)


class Attestation(_AboutFragment):
    """What a store found on its disk when challenged with `nonce`."""

    type: Literal["cpod/attestation/v1"] = "cpod/attestation/v1"
    nonce: Label
    holding: Literal["held", "destroying", "destroyed", "missing", "corrupt"]
    signed_at: Time

    def attests(self, manifest: Manifest, nonce: str) -> bool:
        """Whether this is that store's answer to this challenge, whatever `holding` says."""
        return self.nonce == nonce and self._is_from_custodian_of(manifest)


class Checkpoint(Statement):
    """The size and RFC 6962 root of the deployment's log. Signed by the deployment."""

    type: Literal["cpod/checkpoint/v1"] = "cpod/checkpoint/v1"
    size: Count
    root: Hex32
    signed_at: Time


class Cosignature(Statement):
    """A store's word that this state of the log agrees with every other that it has countersigned."""

    type: Literal["cpod/cosignature/v1"] = "cpod/cosignature/v1"
    store: StoreId
    deployment_key: Hex32
    size: Count
    root: Hex32
    signed_at: Time

    def attests(self, checkpoint: Checkpoint, deployment_key: str, store: StoreIdentity) -> bool:
        return (
            (self.store, self.deployment_key) == (store.id, deployment_key)
            and (self.size, self.root) == (checkpoint.size, checkpoint.root)
            and self.is_signed_by(store.public_key)
        )
