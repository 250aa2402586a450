"""The list of every store that a deployment has had, and the rules for changing it. No I/O."""

from typing import Literal, Self

from cpod.errors import CpodError
from cpod_keystore.protocol.formats import LOCAL_ZONE, MAX_STORES, StoreIdentity
from cpod_keystore.protocol.introductions import Address, StoreCard
from cpod_keystore.protocol.statements import Document, Hex32
from cpod_keystore.protocol.tls import Certificate


class Endpoint(Document):
    """Where a custodian's store is reached, and the TLS certificate that it must present."""

    address: Address
    certificate: Certificate


class StoreListing(Document):
    """One store in the registry."""

    identity: StoreIdentity
    endpoint: Endpoint | None = None  # An embedded store has none.
    retired: bool = False


class StoreRegistry(Document):
    """The content of `stores.json`: the deployment's public key, and its stores.

    No store is ever removed, because old keys and old proofs name stores that have since been retired.
    """

    type: Literal["cpod/stores/v1"] = "cpod/stores/v1"
    deployment_key: Hex32
    stores: tuple[StoreListing, ...] = ()

    @property
    def has_custodians(self) -> bool:
        return any(store.endpoint for store in self.stores)

    def find(self, store_id: str) -> StoreListing | None:
        return next((store for store in self.stores if store.identity.id == store_id), None)

    def in_service(self) -> tuple[StoreIdentity, ...]:
        """The stores that take new keys. Once a custodian is added, embedded stores never do again."""
        remote = self.has_custodians
        return tuple(
            store.identity for store in self.stores if not store.retired and bool(store.endpoint) == remote
        )

    def with_listing(self, listing: StoreListing) -> Self:
        """A copy in which this listing is added, or replaces the one with its id."""
        by_id = {store.identity.id: store for store in (*self.stores, listing)}
        if len(by_id) > MAX_STORES:
            raise CpodError(f"A deployment has at most {MAX_STORES} stores, retired ones included.")
        return self.model_copy(update={"stores": tuple(by_id.values())})

    def with_card(self, card: StoreCard, address: str) -> Self:
        """A copy with a custodian's store added.

        A store that is already listed gets this address, and returns to service if it was retired.
        """
        store = card.store
        if not card.is_signed_by(store.public_key):
            raise CpodError("The card is not signed by the store that it describes. Ask for it again.")
        if card.deployment_key != self.deployment_key:
            raise CpodError(
                f"Store {store.id} obeys another deployment. "
                "Its custodian must make a new store with the file from `cpod store invite`."
            )
        if store.zone == LOCAL_ZONE:
            raise CpodError(f"The zone {LOCAL_ZONE} is kept for embedded stores. Ask for another.")
        for known in self.stores:
            if known.identity != store and (
                known.identity.id == store.id or known.identity.public_key == store.public_key
            ):
                raise CpodError(
                    f"Another store is already pinned as {known.identity.id}, with this name or key, and a "
                    "pin never changes. Ask the custodian for a new store with a new name."
                )
        endpoint = Endpoint(address=address, certificate=card.certificate)
        return self.with_listing(StoreListing(identity=store, endpoint=endpoint))

    def with_retired(self, store_id: str) -> Self:
        listing = self.find(store_id)
        if listing is None:
            raise CpodError(f"There is no store named {store_id}. `cpod store list` shows them.")
        return self.with_listing(listing.model_copy(update={"retired": True}))
