"""What a deployment and its stores sign: where a key is, the order to destroy it, and the receipt."""

import hashlib
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cpod_keystore.statements import Count, Document, Hex32, Label, Statement, Time

MAX_STORES = 255

StoreId = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,62}$")]


def commitment_to(fragment: bytes) -> str:
    return hashlib.sha256(b"cpod/fragment-commitment/v1\0" + fragment).hexdigest()


class StoreIdentity(Document):
    id: StoreId
    public_key: Hex32


class Placement(Document):
    store: StoreId
    public_key: Hex32
    index: Count
    commitment: Hex32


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


class Order(Statement):
    """The deployment's order to destroy the generations whose manifests have these digests."""

    type: Literal["cpod/order/v1"] = "cpod/order/v1"
    policy_id: Label
    reason: Literal["revocation"]
    manifests: tuple[Hex32, ...]
    ordered_at: Time

    def covers(self, manifest: Manifest) -> bool:
        return self.policy_id == manifest.policy_id and manifest.digest() in self.manifests


class Receipt(Statement):
    """A store's word that it found its fragment intact and overwrote it. Signed by that store."""

    type: Literal["cpod/receipt/v1"] = "cpod/receipt/v1"
    store: StoreId
    key_id: Hex32
    manifest: Hex32
    commitment: Hex32
    order: Order
    method: Literal["overwrite-ones-random-zeros"]
    destroyed_at: Time

    def attests(self, manifest: Manifest, deployment_key: str) -> bool:
        """Whether the store that the manifest names signed this, about the fragment placed there."""
        place = manifest.placement_at(self.store)
        return (
            place is not None
            and (self.key_id, self.manifest) == (manifest.key_id, manifest.digest())
            and self.commitment == place.commitment
            and self.order.covers(manifest)
            and self.order.is_signed_by(deployment_key)
            and self.is_signed_by(place.public_key)
        )
