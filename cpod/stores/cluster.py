"""The deployment's side of the store protocol: all that it asks of its fragment stores."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from enum import StrEnum
from typing import Self, TypeVar

import structlog

from cpod.crypto import fragments
from cpod.crypto.kek import Kek, LockedKek
from cpod.errors import CpodError, Unavailable
from cpod.home import Home
from cpod.stores.identity import DeploymentIdentity, fetch_roster_chain
from cpod.stores.keyrings import KeyringCopies
from cpod.stores.logs import WitnessedLogs
from cpod.stores.quorum import READ_TIMEOUT_SECONDS, WRITE_TIMEOUT_SECONDS, Quorum, StoreAnswers
from cpod_keystore.protocol.approvals import Roster
from cpod_keystore.protocol.formats import (
    LOCAL_ZONE,
    Attestation,
    DestructionSchedule,
    KeyringHeader,
    LeasesEnded,
    Manifest,
    Order,
    Receipt,
    StoreIdentity,
    commitment_to,
)
from cpod_keystore.protocol.statements import Json, now
from cpod_keystore.protocol.store import (
    MAX_LEASE_SECONDS,
    FragmentState,
    FragmentStore,
    StoreError,
    StoreErrorCode,
)

__all__ = ["FragmentState", "KeyDestroyed", "KeyRetired", "LeaseStatus", "Manifest", "StoreCluster"]

_log = structlog.get_logger()

T = TypeVar("T")


class KeyDestroyed(CpodError):
    """The policy's key is gone: so many stores have signed receipts that it cannot be rebuilt."""


class KeyRetired(Unavailable):
    """A rotation destroyed this generation. The data lives on under a later one."""


class LeaseStatus(StrEnum):
    """The result of renewing the lease on one key. UNAVAILABLE means that too few stores could say."""

    LEASED = "leased"
    DESTROYED = "destroyed"
    UNAVAILABLE = "unavailable"


_Vote = LeaseStatus | Receipt  # One store's answer to the renewal of one key: LEASED, or its receipt.


class StoreCluster:
    """A deployment's fragment stores, treated as one service that places, leases and destroys keys.

    Each key is split into n fragments, one for each store, of which any k rebuild it. No single store is
    trusted: fragments and signed answers are checked against the key's manifest, and one that fails the check
    counts as that store's failure.

    The stores, not the catalog, grant leases. Using a key takes leases from k stores, and destroying it takes
    n-k+1. Those two groups always overlap, so for every running lease at least one store that destroyed its
    fragment knows of it. A `holder` is the id under which a process takes its leases.

    Every method blocks, and may be called from any thread. Those that return `StoreAnswers` do not raise when
    stores fail, and leave it to the caller to count the answers.
    """

    def __init__(self, home: Home, identity: DeploymentIdentity) -> None:
        self.home = home
        self.identity = identity
        self.public_key = identity.trust().deployment_key
        self._quorum = Quorum(identity.connect)
        self.keyrings = KeyringCopies(identity, self._quorum)
        self.logs = WitnessedLogs(identity, self._quorum, self._ask_without_awaiting_retired)
        self._authentic: dict[str, Manifest] = {}  # By key id, those whose signature has been checked.

    @classmethod
    def create(cls, home: Home) -> Self:
        """Makes the signing key and the embedded stores of a new home."""
        return cls(home, DeploymentIdentity.create(home.path))

    @classmethod
    def open(cls, home: Home) -> Self:
        """The cluster of an existing home. It calls no store, so it works during an outage."""
        return cls(home, DeploymentIdentity(home.path))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._quorum.close()

    def is_authentic(self, manifest: Manifest) -> bool:
        """Whether this deployment signed the manifest."""
        known = self._authentic.get(manifest.key_id)
        if known is not manifest and known != manifest and not manifest.is_signed_by(self.public_key):
            return False
        self._authentic[manifest.key_id] = manifest
        return True

    # Fragments and leases

    def require_stores(self, n: int) -> None:
        """Raises Unavailable unless all of the n stores that a new key would go to answer."""
        chosen = [store.id for store in self.identity.choose_stores(n)]
        answers = self._quorum.ask(chosen, lambda _, store: store.clock(), WRITE_TIMEOUT_SECONDS)
        if answers.failures:
            raise Unavailable(f"A new key needs all {n} of its stores. {answers.explain()}.")

    def place(
        self, manifest: Manifest, parts: Sequence[bytes], schedule: DestructionSchedule | None = None
    ) -> None:
        """Gives each store its fragment of a new key. Raises Unavailable unless all n have saved it.

        `parts` are in the order of the manifest's placements. `schedule` is the newest that the catalog has.
        """
        self.sync_schedule(manifest, schedule)
        fragment_for = dict(zip(self._stores_of(manifest), parts, strict=True))
        answers = self._quorum.ask(
            fragment_for,
            lambda store_id, store: store.put(manifest.to_dict(), fragment_for[store_id].hex()),
            WRITE_TIMEOUT_SECONDS,
        )
        if answers.failures:
            self.withdraw(manifest)
            raise Unavailable(f"A new key needs all {manifest.n} of its stores. {answers.explain()}.")

    def withdraw(self, manifest: Manifest) -> None:
        """Takes back a key that no catalog has. The next rotation destroys what this cannot reach."""
        order = self.identity.sign(
            Order(
                policy_id=manifest.policy_id,
                reason="rotation",
                manifests=(manifest.digest(),),
                ordered_at=now(),
            )
        )
        self._quorum.ask(
            self._stores_of(manifest),
            lambda _, store: store.withdraw(manifest.to_dict(), order.to_dict()),
            READ_TIMEOUT_SECONDS,
        )

    def acquire(self, manifest: Manifest, holder: str, seconds: float) -> Kek | LockedKek:
        """Rebuilds the key from k fragments, and takes a lease on it.

        Count the lease's `seconds` from before this call. Raises KeyDestroyed, KeyRetired or Unavailable.
        """

        def fetch(store_id: str, store: FragmentStore) -> bytes | Receipt:
            answer = store.acquire(manifest.key_id, holder, seconds)
            if "receipt" in answer:
                return self._checked_receipt(answer["receipt"], manifest, store_id)
            fragment = bytes.fromhex(answer["fragment"])
            if not _matches_commitment(commitment_to(fragment), manifest, store_id):
                raise StoreError("its fragment does not match the manifest")
            return fragment

        def fragments_among(results: dict[str, bytes | Receipt]) -> list[bytes]:
            return [result for result in results.values() if isinstance(result, bytes)]

        def is_destroyed(results: dict[str, bytes | Receipt]) -> bool:
            return len(results) - len(fragments_among(results)) >= manifest.receipts_needed

        answers = self._quorum.ask(
            self._stores_of(manifest),
            fetch,
            READ_TIMEOUT_SECONDS,
            lambda results: len(fragments_among(results)) >= manifest.k or is_destroyed(results),
        )
        for store_id, reason in answers.failures.items():
            _log.warning("store skipped", store=store_id, policy=manifest.policy, reason=reason)
        if _receipts_prove_deletion(manifest, answers.results.values()):
            raise KeyDestroyed(f"The key of policy {manifest.policy} has been destroyed.")
        if is_destroyed(answers.results):
            raise KeyRetired(
                f"A rotation has replaced generation {manifest.generation} of the key of policy "
                f"{manifest.policy}. If this lasts, the catalog is older than a rotation: "
                "run `cpod upkeep`."
            )
        parts = fragments_among(answers.results)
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
        """Renews all of a holder's leases with one call to each store. Returns the status by key id."""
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

        def is_decided(results: dict[str, dict[str, _Vote]]) -> bool:
            return all(_lease_status(manifest, results) != LeaseStatus.UNAVAILABLE for manifest in authentic)

        # An answer that comes after the lease would have ended is no use, and delays the keys that have one.
        answers = self._quorum.ask(placed, renew_at, min(READ_TIMEOUT_SECONDS, seconds / 2), is_decided)
        return {manifest.key_id: _lease_status(manifest, answers.results) for manifest in asked}

    def drop_leases(self, key_ids: Iterable[str], holder: str) -> None:
        """Ends the holder's leases early. Call it only after dropping the keys from memory.

        At a store that misses the call, the lease simply runs out.
        """
        dropped = list(key_ids)
        known = [self._authentic[key_id] for key_id in dropped if key_id in self._authentic]
        stores = {place.store for manifest in known for place in manifest.placements}
        # `bool` makes the first answer enough: the calls to slower stores go on without being waited for.
        self._quorum.ask(stores, lambda _, store: store.release(dropped, holder), READ_TIMEOUT_SECONDS, bool)

    def fragment_states(self, manifest: Manifest) -> dict[str, FragmentState]:
        """What each store has of the key, by store id. No fragment is handed out."""
        return self.inspect_fragments(manifest)[0]

    def inspect_fragments(
        self, manifest: Manifest, *, is_patient: bool = False
    ) -> tuple[dict[str, FragmentState], list[str]]:
        """`fragment_states`, and the different reasons why stores could not be reached.

        `is_patient` is for deciding whether a key is alive. It waits longer, but only until k stores have
        their fragment: after the loss of a host there may be just k, each with a key service to ask.
        """

        def inspect(store_id: str, store: FragmentStore) -> FragmentState:
            answer = store.inspect(manifest.key_id)
            state = FragmentState(answer["holding"])
            if state == FragmentState.PRESENT and not _matches_commitment(
                answer["commitment"], manifest, store_id
            ):
                return FragmentState.CORRUPT
            if state == FragmentState.DESTROYED and not self._is_valid_receipt(
                answer["receipt"], manifest, store_id
            ):
                return FragmentState.CORRUPT
            return state

        stores = self._stores_of(manifest)
        answers = self._quorum.ask(
            stores,
            inspect,
            WRITE_TIMEOUT_SECONDS if is_patient else READ_TIMEOUT_SECONDS,
            lambda results: is_patient and list(results.values()).count(FragmentState.PRESENT) >= manifest.k,
        )
        states = {store_id: answers.results.get(store_id, FragmentState.UNREACHABLE) for store_id in stores}
        return states, sorted(set(answers.failures.values()))

    def placed_manifests(self, policy_ids: list[str]) -> list[Manifest]:
        """The keys that `list_recent_keys` finds."""
        return list(self.list_recent_keys(policy_ids))

    def list_recent_keys(
        self, policy_ids: list[str], *, all_with_n: int | None = None
    ) -> dict[Manifest, dict[str, bool | None]]:
        """The policies' keys that any store has not archived, oldest first. They include all that are alive.

        With each comes, by store id, whether the key is gone from that store for good. That is None for a
        store that is silent or runs the first release. A store that does not list the key is left out.

        With `all_with_n`, it raises Unavailable if a key at that many stores in service could have been
        missed.
        """

        def fetch(_: str, store: FragmentStore) -> dict[Manifest, bool | None]:
            try:
                listed = store.recent_keys(policy_ids)
            except StoreError as error:
                if error.code is not StoreErrorCode.UNKNOWN_REQUEST:
                    raise
                return dict.fromkeys(map(Manifest.from_dict, store.manifests(policy_ids)))
            return {Manifest.from_dict(each["manifest"]): each["is_gone"] is True for each in listed}

        answers = self._quorum.ask(self._all_stores(), fetch, READ_TIMEOUT_SECONDS)
        if (
            all_with_n
            and len(answers.failures.keys() & {each.id for each in self.identity.in_service()}) >= all_with_n
        ):
            raise Unavailable(f"Too few stores can say which keys they have. {answers.explain()}.")
        found = filter(self.is_authentic, {key for keys in answers.results.values() for key in keys})
        return {
            key: {
                **{store: None for store in answers.failures if key.placement_at(store)},
                **{
                    store: keys[key]
                    for store, keys in answers.results.items()
                    if key in keys and key.placement_at(store)
                },
            }
            for key in sorted(found, key=lambda key: (key.generation, key.created_at, key.key_id))
        }

    def find_generation(self, policy_id: str, generation: int) -> list[Manifest]:
        """The manifests with this number that the stores within reach have for the policy."""

        def fetch(_: str, store: FragmentStore) -> list[Manifest]:
            try:
                listed = store.find_generation(policy_id, generation)
            except StoreError as error:
                if error.code is not StoreErrorCode.UNKNOWN_REQUEST:
                    raise
                listed = store.manifests([policy_id])
            return [Manifest.from_dict(each) for each in listed if each.get("generation") == generation]

        answers = self._quorum.ask(self._all_stores(), fetch, READ_TIMEOUT_SECONDS)
        found = {key for keys in answers.results.values() for key in keys if key.policy_id == policy_id}
        return list(filter(self.is_authentic, found))

    # Destruction

    def destroy(
        self, manifest: Manifest, order: Order, successor: KeyringHeader | None = None
    ) -> StoreAnswers[Receipt]:
        """Orders every store of the key to destroy its fragment, and returns their checked receipts.

        A rotation names its keyring as the `successor`, so that a store which knows a newer one refuses.
        """

        def destroy_at(store_id: str, store: FragmentStore) -> Receipt:
            receipt = None
            try:
                receipt = successor and store.retire(manifest.to_dict(), order.to_dict(), successor.to_dict())
            except StoreError as error:
                if error.code is not StoreErrorCode.UNKNOWN_REQUEST:
                    raise
            receipt = receipt or store.destroy(manifest.to_dict(), order.to_dict())
            return self._checked_receipt(receipt, manifest, store_id)

        return self._quorum.ask(self._stores_of(manifest), destroy_at, WRITE_TIMEOUT_SECONDS)

    def catch_up(
        self, manifest: Manifest, evidence: DestructionSchedule | Iterable[Receipt]
    ) -> StoreAnswers[Receipt]:
        """Has stores that missed a destruction destroy their fragments, without new approvals.

        `evidence` is an approved schedule that has fallen due, or the receipts of n-k+1 of the key's stores.
        """
        documents = [
            each.to_dict() for each in ([evidence] if isinstance(evidence, DestructionSchedule) else evidence)
        ]

        def catch_up_at(store_id: str, store: FragmentStore) -> Receipt:
            return self._checked_receipt(store.catch_up(manifest.to_dict(), documents), manifest, store_id)

        return self._quorum.ask(self._stores_of(manifest), catch_up_at, WRITE_TIMEOUT_SECONDS)

    def fetch_receipts(self, manifest: Manifest) -> StoreAnswers[Receipt]:
        """The receipts that stores have already signed for the key. It orders no destruction.

        A store that answers and has no receipt is in neither the results nor the failures.
        """

        def fetch(store_id: str, store: FragmentStore) -> Receipt | None:
            receipt = store.inspect(manifest.key_id).get("receipt")
            return None if receipt is None else self._checked_receipt(receipt, manifest, store_id)

        answers = self._quorum.ask(self._stores_of(manifest), fetch, WRITE_TIMEOUT_SECONDS)
        receipts = {store: receipt for store, receipt in answers.results.items() if receipt}
        return StoreAnswers(receipts, answers.failures, answers.codes)

    def leases_ended(self, manifest: Manifest, stores: Iterable[str]) -> StoreAnswers[LeasesEnded]:
        """These stores' signed statements that no lease on a destroyed key remains.

        It does not wait: a store at which a lease is still running is among the failures.
        """

        def fetch(store_id: str, store: FragmentStore) -> LeasesEnded:
            ended = LeasesEnded.from_dict(store.leases_ended(manifest.key_id))
            if ended.store != store_id or not ended.attests(manifest):
                raise StoreError("its statement about leases is not valid")
            return ended

        return self._quorum.ask(stores, fetch, WRITE_TIMEOUT_SECONDS)

    def lease_remaining(self, manifest: Manifest, destroyed_at: Iterable[str]) -> float:
        """Seconds until no process can have the key, according to stores that destroyed their fragment.

        That is when the leases at n-k+1 of them have ended, since fewer than k stores are then left.
        """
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

    def challenge(self, manifest: Manifest, nonce: str) -> StoreAnswers[Attestation]:
        """Has each store look for its fragment and sign what it finds, together with the nonce."""

        def attest(store_id: str, store: FragmentStore) -> Attestation:
            attestation = Attestation.from_dict(store.challenge(manifest.to_dict(), nonce))
            if attestation.store != store_id or not attestation.attests(manifest, nonce):
                raise StoreError("its answer to the challenge is not valid")
            return attestation

        return self._quorum.ask(self._stores_of(manifest), attest, WRITE_TIMEOUT_SECONDS)

    # Destruction schedules

    def set_schedule(
        self, schedule: DestructionSchedule, manifests: Iterable[Manifest]
    ) -> StoreAnswers[None]:
        """Sends a signed schedule to every store of these generations."""
        stores = {store_id for manifest in manifests for store_id in self._stores_of(manifest)}
        return self._quorum.ask(
            stores, lambda _, store: store.set_term(schedule.to_dict()), WRITE_TIMEOUT_SECONDS
        )

    def schedules_by_policy(self, policy_ids: Iterable[str]) -> dict[str, dict[str, DestructionSchedule]]:
        """The schedule that each store within reach obeys, by policy id and then store id."""
        found: dict[str, dict[str, DestructionSchedule]] = {policy_id: {} for policy_id in policy_ids}
        for store_id, schedules in self.schedules_by_store(list(found)).results.items():
            for schedule in schedules:
                if schedule.policy_id in found:
                    found[schedule.policy_id][store_id] = schedule
        return found

    def schedules_by_store(self, policy_ids: list[str]) -> StoreAnswers[list[DestructionSchedule]]:
        """Each store's schedules for these policies. It tells a silent store from one that has none."""

        def fetch(_: str, store: FragmentStore) -> list[DestructionSchedule]:
            schedules = map(DestructionSchedule.from_dict, store.terms(policy_ids))
            return [schedule for schedule in schedules if schedule.is_signed_by(self.public_key)]

        return self._quorum.ask(self._all_stores(), fetch, READ_TIMEOUT_SECONDS)

    def sync_schedule(self, manifest: Manifest, known: DestructionSchedule | None = None) -> None:
        """Sends the policy's newest schedule to all n stores of a new key, or raises Unavailable.

        The newest is the catalog's (`known`) or a store's. Call this before the stores get their fragments. A
        store with an old schedule would destroy its fragment on the wrong date, and one that already has a
        fragment accepts a first date only with fresh approvals.
        """
        at_stores = self.schedules_by_policy([manifest.policy_id])[manifest.policy_id]
        schedule = max(filter(None, (known, *at_stores.values())), key=schedule_recency, default=None)
        if schedule is None:
            return
        behind = [store_id for store_id in self._stores_of(manifest) if at_stores.get(store_id) != schedule]
        answers = self._quorum.ask(
            behind, lambda _, store: store.set_term(schedule.to_dict()), WRITE_TIMEOUT_SECONDS
        )
        # A store that has acted on an old date still saves the schedule, and decides itself whether to
        # take the new key.
        too_late = answers.failed_with(StoreErrorCode.TOO_LATE)
        if lacking := {store: why for store, why in answers.failures.items() if store not in too_late}:
            raise Unavailable(
                f"A new key needs all {manifest.n} of its stores to have the dates of {manifest.policy}. "
                f"{StoreAnswers({}, lacking).explain()}."
            )

    def clock_skews(self) -> StoreAnswers[float]:
        """By how many seconds each store's clock is ahead of this machine's."""

        def skew(_: str, store: FragmentStore) -> float:
            before, theirs, after = time.time(), float(store.clock()), time.time()
            if not math.isfinite(theirs):
                raise StoreError("its clock shows no time")
            return theirs - (before + after) / 2

        # Embedded stores share this machine's clock, and must not outvote the custodians.
        stores = self._all_stores()
        custodians = [store.id for store in stores.values() if store.zone != LOCAL_ZONE]
        return self._ask_without_awaiting_retired(custodians or stores, skew, READ_TIMEOUT_SECONDS)

    # Operators

    def set_roster(self, chain: Sequence[Roster]) -> StoreAnswers[None]:
        """Sends the whole chain of rosters to every store. If any accepts it, the home saves it too."""
        rosters = [roster.to_dict() for roster in chain]
        answers = self._quorum.ask(
            self._all_stores(), lambda _, store: store.set_roster(rosters), WRITE_TIMEOUT_SECONDS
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
            self._all_stores(),
            lambda _, store: fetch_roster_chain(store, self.public_key),
            READ_TIMEOUT_SECONDS,
        )

    def _ask_without_awaiting_retired(
        self, stores: Iterable[str], call: Callable[[str, FragmentStore], T], timeout: float
    ) -> StoreAnswers[T]:
        """Like `Quorum.ask`, but retired stores, which are often switched off, count only if they keep up."""
        asked = list(stores)
        awaited = set(asked) - {
            store.identity.id for store in self.identity.registry().stores if store.retired
        }
        return self._quorum.ask(
            asked, call, timeout, lambda results: bool(awaited) and awaited <= results.keys()
        )

    def _all_stores(self) -> dict[str, StoreIdentity]:
        return {store.id: store for store in self.identity.trust().stores}

    def _stores_of(self, manifest: Manifest) -> list[str]:
        """The ids of the key's stores. Raises Unavailable if this deployment has not signed the manifest."""
        if not self.is_authentic(manifest):
            raise Unavailable(f"The manifest of policy {manifest.policy} is not signed by this deployment.")
        return [place.store for place in manifest.placements]

    def _is_valid_receipt(self, data: Json, manifest: Manifest, store_id: str) -> bool:
        receipt = Receipt.from_dict(data)
        return receipt.store == store_id and receipt.attests(manifest, self.public_key)

    def _checked_receipt(self, data: Json, manifest: Manifest, store_id: str) -> Receipt:
        if not self._is_valid_receipt(data, manifest, store_id):
            raise StoreError("its receipt is not valid")
        return Receipt.from_dict(data)


def schedule_recency(schedule: DestructionSchedule) -> tuple[int, str]:
    """A sort key that is greater for a newer schedule."""
    return schedule.sequence, schedule.issued_at


def _lease_status(manifest: Manifest, votes: dict[str, dict[str, _Vote]]) -> LeaseStatus:
    """The status of one key, given the stores' votes by store id and then key id."""
    cast = [at_store.get(manifest.key_id) for at_store in votes.values()]
    leased = cast.count(LeaseStatus.LEASED)
    # The first test only saves time in the usual case, when every store has renewed.
    if leased < len(cast) and _receipts_prove_deletion(manifest, cast):
        return LeaseStatus.DESTROYED
    return LeaseStatus.LEASED if leased >= manifest.k else LeaseStatus.UNAVAILABLE


def _receipts_prove_deletion(manifest: Manifest, answers: Iterable[object]) -> bool:
    """Whether the receipts among the answers show that the data is gone, and not just this generation."""
    orders = [answer.order for answer in answers if isinstance(answer, Receipt)]
    if any(isinstance(order, Order) and order.reason == "revocation" for order in orders):
        return len(orders) >= manifest.receipts_needed
    # Without a revocation, only receipts for a schedule count. A few stores may have missed its
    # cancellation and destroyed their fragments, and a rotation then destroyed the rest to repair the loss.
    return sum(isinstance(order, DestructionSchedule) for order in orders) >= manifest.receipts_needed


def _matches_commitment(commitment: str, manifest: Manifest, store_id: str) -> bool:
    place = manifest.placement_at(store_id)
    return place is not None and place.commitment == commitment
