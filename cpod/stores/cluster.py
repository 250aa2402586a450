"""The deployment's dealings with its fragment stores. No answer is believed beyond what the manifest backs.

Stores grant the leases. Holding a key takes k of them and destroying it takes n-k+1, so at least one store
that destroyed its fragment knows of each live lease, whatever the catalog says.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Self

import structlog

from cpod.crypto import fragments
from cpod.crypto.kek import Kek, LockedKek
from cpod.errors import CpodError, Unavailable
from cpod.home import Home
from cpod.stores.identity import DeploymentIdentity
from cpod.stores.oversight import Oversight
from cpod.stores.quorum import READ_TIMEOUT_SECONDS, WRITE_TIMEOUT_SECONDS, StoreAnswers
from cpod_keystore.protocol.formats import (
    DestructionSchedule,
    LeasesEnded,
    Manifest,
    Order,
    Receipt,
    commitment_to,
)
from cpod_keystore.protocol.statements import Json
from cpod_keystore.protocol.store import MAX_LEASE_SECONDS, FragmentState, FragmentStore, StoreError

__all__ = ["FragmentState", "KeyDestroyed", "KeyRetired", "LeaseStatus", "Manifest", "StoreCluster"]

_log = structlog.get_logger()


class KeyDestroyed(CpodError):
    """So many stores have signed receipts that the key cannot be put together again."""


class KeyRetired(Unavailable):
    """A rotation destroyed this generation. The data lives on under a later one."""


class LeaseStatus(StrEnum):
    LEASED = "leased"
    DESTROYED = "destroyed"
    UNAVAILABLE = "unavailable"


_Vote = LeaseStatus | Receipt


class StoreCluster(Oversight):
    """Places, leases and destroys keys. Every method blocks, and may be called from any thread."""

    @classmethod
    def create(cls, home: Home) -> Self:
        return cls(DeploymentIdentity.create(home.path))

    @classmethod
    def open(cls, home: Home) -> Self:
        """Touches no store, so it works during an outage."""
        return cls(DeploymentIdentity(home.path))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def place(
        self, manifest: Manifest, parts: Sequence[bytes], term: DestructionSchedule | None = None
    ) -> None:
        """Returns once all n stores hold their fragment durably. `term` is the catalog's newest."""
        self.sync_schedule(manifest, term)
        part_for = dict(zip(self._stores(manifest), parts, strict=True))
        answers = self._quorum.ask(
            part_for,
            lambda store_id, store: store.put(manifest.to_dict(), part_for[store_id].hex()),
            WRITE_TIMEOUT_SECONDS,
        )
        if answers.failures:
            raise Unavailable(f"A new key needs all {manifest.n} of its stores. {answers.explain()}.")

    def acquire(self, manifest: Manifest, holder: str, seconds: float) -> Kek | LockedKek:
        """Puts the key together under a lease. Count its `seconds` from before this call."""

        def fetch(store_id: str, store: FragmentStore) -> bytes | Receipt:
            answer = store.acquire(manifest.key_id, holder, seconds)
            if "receipt" in answer:
                return self._checked_receipt(answer["receipt"], manifest, store_id)
            fragment = bytes.fromhex(answer["fragment"])
            if not _is_committed(commitment_to(fragment), manifest, store_id):
                raise StoreError("its fragment does not match the manifest")
            return fragment

        def good(results: dict[str, bytes | Receipt]) -> list[bytes]:
            return [result for result in results.values() if isinstance(result, bytes)]

        def is_destroyed(results: dict[str, bytes | Receipt]) -> bool:
            return len(results) - len(good(results)) >= manifest.receipts_needed

        answers = self._quorum.ask(
            self._stores(manifest),
            fetch,
            READ_TIMEOUT_SECONDS,
            lambda results: len(good(results)) >= manifest.k or is_destroyed(results),
        )
        for store_id, reason in answers.failures.items():
            _log.warning("store skipped", store=store_id, policy=manifest.policy, reason=reason)
        if _show_deletion(manifest, answers.results.values()):
            raise KeyDestroyed(f"The key of policy {manifest.policy} has been destroyed.")
        if is_destroyed(answers.results):
            raise KeyRetired(
                f"A rotation has replaced generation {manifest.generation} of the key of policy "
                f"{manifest.policy}. If this lasts, the catalog is older than a rotation: "
                "restore a newer backup."
            )
        parts = good(answers.results)
        if len(parts) < manifest.k:
            raise Unavailable(
                f"The key of policy {manifest.policy} needs {manifest.k} fragments, "
                f"and {len(parts)} of {manifest.n} are within reach."
            )
        kek = fragments.combine(parts[: manifest.k])
        if kek.id != manifest.key_id or isinstance(kek, LockedKek) != bool(manifest.access_key):
            raise Unavailable(
                f"The fragments of policy {manifest.policy} make another key than its manifest names."
            )
        return kek

    def renew(self, manifests: Iterable[Manifest], holder: str, seconds: float) -> dict[str, LeaseStatus]:
        """Renews all of a holder's leases with one call to each store. Returns standings by key id."""
        asked = list(manifests)
        authentic = [manifest for manifest in asked if self.is_authentic(manifest)]
        placed: dict[str, dict[str, Manifest]] = defaultdict(dict)
        committed: dict[str, dict[str, str]] = defaultdict(dict)
        for manifest in authentic:
            for place in manifest.placements:
                placed[place.store][manifest.key_id] = manifest
                committed[place.store].setdefault(manifest.key_id, place.commitment)

        def renew_at(store_id: str, store: FragmentStore) -> dict[str, _Vote]:
            here, commitments, leased = placed[store_id], committed[store_id], LeaseStatus.LEASED
            answer = store.renew(list(here), holder, seconds)
            votes: dict[str, _Vote] = {
                key_id: leased
                for key_id, commitment in answer["leased"].items()
                if commitment == commitments[key_id]
            }
            for key_id, receipt in answer["receipts"].items():
                if self._is_valid_receipt(receipt, here[key_id], store_id):
                    votes[key_id] = Receipt.from_dict(receipt)
            return votes

        def is_settled(results: dict[str, dict[str, _Vote]]) -> bool:
            return all(_standing(manifest, results) != LeaseStatus.UNAVAILABLE for manifest in authentic)

        # An answer that comes after the lease would have ended is no use, and delays the keys that have one.
        answers = self._quorum.ask(placed, renew_at, min(READ_TIMEOUT_SECONDS, seconds / 2), is_settled)
        return {manifest.key_id: _standing(manifest, answers.results) for manifest in asked}

    def drop_leases(self, key_ids: Iterable[str], holder: str) -> None:
        """Call after dropping the keys. At a store that misses this, the lease simply runs out."""
        released = list(key_ids)
        known = [self._authentic[key_id] for key_id in released if key_id in self._authentic]
        stores = {place.store for manifest in known for place in manifest.placements}
        self._quorum.ask(stores, lambda _, store: store.release(released, holder), READ_TIMEOUT_SECONDS, bool)

    def fragment_states(self, manifest: Manifest) -> dict[str, FragmentState]:
        """What each store has of the key, by store id. No fragment is handed out."""

        def inspect(store_id: str, store: FragmentStore) -> FragmentState:
            answer = store.inspect(manifest.key_id)
            holding = FragmentState(answer["holding"])
            if holding == FragmentState.PRESENT and not _is_committed(
                answer["commitment"], manifest, store_id
            ):
                return FragmentState.CORRUPT
            if holding == FragmentState.DESTROYED and not self._is_valid_receipt(
                answer["receipt"], manifest, store_id
            ):
                return FragmentState.CORRUPT
            return holding

        stores = self._stores(manifest)
        results = self._quorum.ask(stores, inspect, READ_TIMEOUT_SECONDS).results
        return {store_id: results.get(store_id, FragmentState.UNREACHABLE) for store_id in stores}

    def placed_manifests(self, policy_ids: list[str]) -> list[Manifest]:
        """The policies' generations that the stores know, which may be more than an old catalog does."""
        answers = self._quorum.ask(
            self._every_store(),
            lambda _, store: [Manifest.from_dict(found) for found in store.manifests(policy_ids)],
            READ_TIMEOUT_SECONDS,
        )
        found = {manifest for manifests in answers.results.values() for manifest in manifests}
        return sorted(
            filter(self.is_authentic, found),
            key=lambda manifest: (manifest.generation, manifest.created_at, manifest.key_id),
        )

    def destroy(self, manifest: Manifest, order: Order) -> StoreAnswers[Receipt]:
        def destroy_at(store_id: str, store: FragmentStore) -> Receipt:
            return self._checked_receipt(
                store.destroy(manifest.to_dict(), order.to_dict()), manifest, store_id
            )

        return self._quorum.ask(self._stores(manifest), destroy_at, WRITE_TIMEOUT_SECONDS)

    def fetch_receipts(self, manifest: Manifest) -> StoreAnswers[Receipt]:
        """Orders nothing. A store that answers and has no receipt is in neither results nor failures."""

        def fetch(store_id: str, store: FragmentStore) -> Receipt | None:
            receipt = store.inspect(manifest.key_id).get("receipt")
            return None if receipt is None else self._checked_receipt(receipt, manifest, store_id)

        answers = self._quorum.ask(self._stores(manifest), fetch, WRITE_TIMEOUT_SECONDS)
        return StoreAnswers(
            {store: found for store, found in answers.results.items() if found}, answers.failures
        )

    def leases_ended(self, manifest: Manifest, stores: Iterable[str]) -> StoreAnswers[LeasesEnded]:
        """Does not wait: a store at which a lease still runs is among the failures."""

        def fetch(store_id: str, store: FragmentStore) -> LeasesEnded:
            ended = LeasesEnded.from_dict(store.leases_ended(manifest.key_id))
            if ended.store != store_id or not ended.attests(manifest):
                raise StoreError("its statement about leases is not valid")
            return ended

        return self._quorum.ask(stores, fetch, WRITE_TIMEOUT_SECONDS)

    def lease_remaining(self, manifest: Manifest, destroyed_at: Iterable[str]) -> float:
        """Seconds until nobody can hold the key, going by stores that have destroyed their fragment."""
        needed = manifest.receipts_needed
        answers = self._quorum.ask(
            destroyed_at,
            lambda _, store: max(0.0, min(MAX_LEASE_SECONDS, float(store.lease_remaining(manifest.key_id)))),
            READ_TIMEOUT_SECONDS,
            lambda results: len(results) >= needed,
        )
        if len(answers.results) < needed:
            raise Unavailable(f"Too few stores can say whether a lease remains. {answers.explain()}.")
        return sorted(answers.results.values())[needed - 1]

    def _is_valid_receipt(self, data: Json, manifest: Manifest, store_id: str) -> bool:
        receipt = Receipt.from_dict(data)
        return receipt.store == store_id and receipt.attests(manifest, self.public_key)

    def _checked_receipt(self, data: Json, manifest: Manifest, store_id: str) -> Receipt:
        if not self._is_valid_receipt(data, manifest, store_id):
            raise StoreError("its receipt is not valid")
        return Receipt.from_dict(data)


def _standing(manifest: Manifest, votes: dict[str, dict[str, _Vote]]) -> LeaseStatus:
    cast = [at_store.get(manifest.key_id) for at_store in votes.values()]
    leased = cast.count(LeaseStatus.LEASED)
    if leased < len(cast) and _show_deletion(manifest, cast):
        return LeaseStatus.DESTROYED
    return LeaseStatus.LEASED if leased >= manifest.k else LeaseStatus.UNAVAILABLE


def _show_deletion(manifest: Manifest, answers: Iterable[object]) -> bool:
    """Whether the receipts among the answers show that the data is gone, and not just this generation."""
    orders = [answer.order for answer in answers if isinstance(answer, Receipt)]
    if any(isinstance(order, Order) and order.reason == "revocation" for order in orders):
        return len(orders) >= manifest.receipts_needed
    # A few stores may have missed the cancellation of a Term, and a rotation then repaired the loss.
    return sum(isinstance(order, DestructionSchedule) for order in orders) >= manifest.receipts_needed


def _is_committed(commitment: str, manifest: Manifest, store_id: str) -> bool:
    place = manifest.placement_at(store_id)
    return place is not None and place.commitment == commitment
