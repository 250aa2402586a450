"""The dealings with stores that move no fragment: terms, clocks, the witnessed log and challenges."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from cpod.errors import Unavailable
from cpod.stores.identity import DeploymentIdentity, fetch_roster_chain
from cpod.stores.quorum import READ_TIMEOUT_SECONDS, WRITE_TIMEOUT_SECONDS, Quorum, StoreAnswers
from cpod_keystore.protocol.approvals import Roster
from cpod_keystore.protocol.formats import (
    LOCAL_ZONE,
    Attestation,
    Checkpoint,
    Cosignature,
    DestructionSchedule,
    Manifest,
    Receipt,
    StoreIdentity,
)
from cpod_keystore.protocol.merkle import root_of
from cpod_keystore.protocol.store import MAX_HASHES_PER_CALL, TOO_LATE, FragmentStore, StoreError

T = TypeVar("T")


def schedule_recency(term: DestructionSchedule) -> tuple[int, str]:
    """Greater for a newer Term."""
    return term.sequence, term.issued_at


class Oversight:
    """The base of `Custody`."""

    def __init__(self, deployment: DeploymentIdentity) -> None:
        self.identity = deployment
        self.public_key = deployment.trust().deployment_key
        self._quorum = Quorum(deployment.connect)
        self._authentic: dict[str, Manifest] = {}

    def close(self) -> None:
        self._quorum.close()

    def is_authentic(self, manifest: Manifest) -> bool:
        known = self._authentic.get(manifest.key_id)
        if known is not manifest and known != manifest and not manifest.is_signed_by(self.public_key):
            return False
        self._authentic[manifest.key_id] = manifest
        return True

    def set_schedule(self, term: DestructionSchedule, manifests: Iterable[Manifest]) -> StoreAnswers[None]:
        """Sends a signed Term to every store of these generations. The caller counts the answers."""
        stores = {store_id for manifest in manifests for store_id in self._stores(manifest)}
        return self._quorum.ask(
            stores, lambda _, store: store.set_term(term.to_dict()), WRITE_TIMEOUT_SECONDS
        )

    def schedules_by_policy(self, policy_ids: Iterable[str]) -> dict[str, dict[str, DestructionSchedule]]:
        """The Term that each store within reach obeys, by policy id and then store id."""
        found: dict[str, dict[str, DestructionSchedule]] = {policy_id: {} for policy_id in policy_ids}
        for store_id, terms in self.schedules_by_store(list(found)).results.items():
            for term in terms:
                if term.policy_id in found:
                    found[term.policy_id][store_id] = term
        return found

    def schedules_by_store(self, policy_ids: list[str]) -> StoreAnswers[list[DestructionSchedule]]:
        """Each store's Terms for these policies. Unlike `terms`, it tells silence from having none."""

        def fetch(_: str, store: FragmentStore) -> list[DestructionSchedule]:
            terms = map(DestructionSchedule.from_dict, store.terms(policy_ids))
            return [term for term in terms if term.is_signed_by(self.public_key)]

        return self._quorum.ask(self._every_store(), fetch, READ_TIMEOUT_SECONDS)

    def sync_schedule(self, manifest: Manifest, known: DestructionSchedule | None = None) -> None:
        """Returns once all n stores of a new key have the newest Term: the catalog's `known`, or a store's.

        Call before they get their fragments. A store with an old Term would destroy its fragment at the
        wrong date, and one that holds a fragment takes a first date only with fresh approvals.
        """
        held = self.schedules_by_policy([manifest.policy_id])[manifest.policy_id]
        term = max(filter(None, (known, *held.values())), key=schedule_recency, default=None)
        if term is None:
            return
        behind = [store_id for store_id in self._stores(manifest) if held.get(store_id) != term]
        answers = self._quorum.ask(
            behind, lambda _, store: store.set_term(term.to_dict()), WRITE_TIMEOUT_SECONDS
        )
        # A store that has acted on an old date keeps the Term, and itself decides whether to take a new key.
        if lacking := {store: why for store, why in answers.failures.items() if TOO_LATE not in why}:
            raise Unavailable(
                f"A new key needs all {manifest.n} of its stores to have the dates of {manifest.policy}. "
                f"{StoreAnswers({}, lacking).explain()}."
            )

    def set_roster(self, chain: Sequence[Roster]) -> StoreAnswers[None]:
        """Sends every roster, from the first on, to every store. The caller counts the answers."""
        rosters = [roster.to_dict() for roster in chain]
        answers = self._quorum.ask(
            self._every_store(), lambda _, store: store.set_roster(rosters), WRITE_TIMEOUT_SECONDS
        )
        if answers.results and len(chain) >= len(self.identity.known_chain()):
            self.identity.save_chain(chain)
        return answers

    def current_rosters(self) -> dict[str, Roster]:
        """The roster that each store within reach obeys. A store that has none is left out."""
        return {store_id: chain[-1] for store_id, chain in self.roster_chains().results.items() if chain}

    def roster_chains(self) -> StoreAnswers[tuple[Roster, ...]]:
        """Each store's rosters from the first on, checked. Empty for a store that knows of no operators."""
        return self._quorum.ask(
            self._every_store(),
            lambda _, store: fetch_roster_chain(store, self.public_key),
            READ_TIMEOUT_SECONDS,
        )

    def catch_up(
        self, manifest: Manifest, evidence: DestructionSchedule | Iterable[Receipt]
    ) -> StoreAnswers[Receipt]:
        """Has late stores destroy their fragments without new approvals.

        `evidence` is an approved Term that has fallen due, or the receipts of n-k+1 of the key's stores.
        """
        shown = [
            each.to_dict() for each in ([evidence] if isinstance(evidence, DestructionSchedule) else evidence)
        ]

        def catch_up(store_id: str, store: FragmentStore) -> Receipt:
            receipt = Receipt.from_dict(store.catch_up(manifest.to_dict(), shown))
            if receipt.store != store_id or not receipt.attests(manifest, self.public_key):
                raise StoreError("its receipt is not valid")
            return receipt

        return self._quorum.ask(self._stores(manifest), catch_up, WRITE_TIMEOUT_SECONDS)

    def clock_skews(self) -> StoreAnswers[float]:
        """By how many seconds each store's clock is ahead of this machine's."""

        def skew(_: str, store: FragmentStore) -> float:
            before, theirs, after = time.time(), float(store.clock()), time.time()
            if not math.isfinite(theirs):
                raise StoreError("its clock shows no time")
            return theirs - (before + after) / 2

        # Embedded stores share this machine's clock, and must not outvote the custodians.
        stores = self._every_store()
        custodians = [store.id for store in stores.values() if store.zone != LOCAL_ZONE]
        return self._ask_around(custodians or stores, skew, READ_TIMEOUT_SECONDS)

    def witness(self, checkpoint: Checkpoint, leaf_hashes: Sequence[bytes]) -> StoreAnswers[Cosignature]:
        """Asks for countersignatures. Give the whole log's hashes; each store is sent those that it lacks."""
        identities = self._every_store()

        def countersign(store_id: str, store: FragmentStore) -> Cosignature:
            held = store.witnessed(0, 0)["checkpoint"]
            start = min(Checkpoint.from_dict(held).size if held else 0, checkpoint.size)
            lacking = [leaf.hex() for leaf in leaf_hashes[start : checkpoint.size]]
            cosignature = Cosignature.from_dict(store.witness(checkpoint.to_dict(), start, lacking))
            if not cosignature.attests(checkpoint, self.public_key, identities[store_id]):
                raise StoreError("its countersignature is not valid")
            return cosignature

        return self._ask_around(identities, countersign, WRITE_TIMEOUT_SECONDS)

    def witnessed_logs(self) -> StoreAnswers[list[bytes]]:
        """The leaf hashes that each store holds, checked against a checkpoint that the deployment signed."""

        def fetch(_: str, store: FragmentStore) -> list[bytes]:
            held = store.witnessed(0, 0)["checkpoint"]
            if held is None:
                return []
            checkpoint = Checkpoint.from_dict(held)
            if not checkpoint.is_signed_by(self.public_key):
                raise StoreError("its checkpoint is not signed by this deployment")
            hashes: list[bytes] = []
            for start in range(0, checkpoint.size, MAX_HASHES_PER_CALL):
                page = store.witnessed(start, min(MAX_HASHES_PER_CALL, checkpoint.size - start))
                hashes += map(bytes.fromhex, page["hashes"])
            # Inner nodes give the same root as their leaves, so the count matters too.
            if len(hashes) != checkpoint.size or {len(leaf) for leaf in hashes} - {32}:
                raise StoreError("its hashes do not fit its checkpoint")
            if root_of(hashes).hex() != checkpoint.root:
                raise StoreError("its hashes do not lead to its checkpoint")
            return hashes

        return self._ask_around(self._every_store(), fetch, WRITE_TIMEOUT_SECONDS)

    def challenge(self, manifest: Manifest, nonce: str) -> StoreAnswers[Attestation]:
        def attest(store_id: str, store: FragmentStore) -> Attestation:
            attestation = Attestation.from_dict(store.challenge(manifest.to_dict(), nonce))
            if attestation.store != store_id or not attestation.attests(manifest, nonce):
                raise StoreError("its answer to the challenge is not valid")
            return attestation

        return self._quorum.ask(self._stores(manifest), attest, WRITE_TIMEOUT_SECONDS)

    def _ask_around(
        self, stores: Iterable[str], call: Callable[[str, FragmentStore], T], timeout: float
    ) -> StoreAnswers[T]:
        """Retired stores are heard if they keep up with the others, since they are often switched off."""
        asked = list(stores)
        awaited = set(asked) - {
            store.identity.id for store in self.identity.registry().stores if store.retired
        }
        return self._quorum.ask(
            asked, call, timeout, lambda results: bool(awaited) and awaited <= results.keys()
        )

    def _every_store(self) -> dict[str, StoreIdentity]:
        return {store.id: store for store in self.identity.trust().stores}

    def _stores(self, manifest: Manifest) -> list[str]:
        if not self.is_authentic(manifest):
            raise Unavailable(f"The manifest of policy {manifest.policy} is not signed by this deployment.")
        return [place.store for place in manifest.placements]
