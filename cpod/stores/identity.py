"""The deployment's signing key and its list of stores, both kept in the home."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cached_property, partial
from pathlib import Path
from typing import Self, TypeVar, cast

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cpod.errors import CpodError, Unavailable
from cpod.proof.formats import Entry, Trust
from cpod.stores.placement import spread_over_zones
from cpod.stores.quorum import READ_TIMEOUT_SECONDS, WRITE_TIMEOUT_SECONDS, Quorum, StoreAnswers
from cpod.stores.registry import StoreListing, StoreRegistry
from cpod.stores.remote import RemoteStore
from cpod_keystore import disk
from cpod_keystore.dual_control import RosterChain
from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol import approvals, tls
from cpod_keystore.protocol.formats import StoreIdentity
from cpod_keystore.protocol.introductions import Invitation, StoreCard
from cpod_keystore.protocol.statements import MalformedDocument, public_hex
from cpod_keystore.protocol.store import FragmentStore, StoreError

_FIRST_STORES = 5

T = TypeVar("T")


class DeploymentIdentity:
    def __init__(self, home: Path) -> None:
        self._home = home
        self._key_file = home / "deployment.key"
        self._list_file = home / "stores.json"
        self._chain_file = home / "rosters.json"
        self._fragments = home / "fragments"
        self._client_file = home / "tls" / "store-client.pem"

    @classmethod
    def create(cls, home: Path) -> Self:
        deployment = cls(home)
        if any(
            path.exists() for path in (deployment._key_file, deployment._list_file, deployment._fragments)
        ):
            raise CpodError(f"{home} already has a deployment key or fragment stores.")
        key = disk.create_signing_key(deployment._key_file)
        deployment._fragments.mkdir(mode=0o700)
        disk.write_atomically(deployment._list_file, StoreRegistry(deployment_key=public_hex(key)).to_json())
        deployment.choose_stores(_FIRST_STORES)
        return deployment

    def registry(self) -> StoreRegistry:
        try:
            return StoreRegistry.from_json(self._list_file.read_bytes())
        except (OSError, MalformedDocument):
            raise CpodError(f"{self._list_file} is missing or damaged. Restore it from a backup.") from None

    def trust(self) -> Trust:
        """Pins every store there has ever been."""
        roster = self.registry()
        return Trust(
            deployment_key=roster.deployment_key, stores=tuple(store.identity for store in roster.stores)
        )

    def known_chain(self) -> tuple[approvals.Roster, ...]:
        """The operators' rosters as this home last set them. The stores, not this copy, enforce them."""
        try:
            chain = RosterChain.from_json(self._chain_file.read_bytes()).rosters
        except (FileNotFoundError, MalformedDocument):
            return ()
        return () if approvals.chain_problem(chain, self.registry().deployment_key) else chain

    def refresh_chain(self) -> tuple[approvals.Roster, ...]:
        """`known_chain`, after catching up with the stores within reach: a restored home may be behind."""
        known, roster = self.known_chain(), self.registry()
        answers = self._ask(
            [store.identity for store in roster.stores],
            lambda store: fetch_roster_chain(store, roster.deployment_key),
            READ_TIMEOUT_SECONDS,
        )
        fitting = (chain for chain in answers.results.values() if approvals.chains_agree(chain, known))
        longest = max((known, *fitting), key=len)
        if len(longest) > len(known):
            self.save_chain(longest)
        return longest

    def save_chain(self, chain: Sequence[approvals.Roster]) -> None:
        with disk.locked(self._home):
            disk.write_atomically(self._chain_file, RosterChain(rosters=tuple(chain)).to_json())

    def in_service(self) -> tuple[StoreIdentity, ...]:
        """The stores that take new keys: no retired one, and no embedded one once there is a custodian."""
        return self.registry().in_service()

    def sign(self, statement: Entry) -> Entry:
        return statement.signed(self._signing_key)

    def connect(self, store_id: str) -> FragmentStore:
        """Touches no store. One that is not listed fails when called, until it is."""
        listing = self.registry().find(store_id)
        if listing and not listing.endpoint:
            return FolderStore(self._fragments / store_id)
        return cast(FragmentStore, RemoteStore(partial(self._locate, store_id), self._client_file))

    def choose_stores(self, n: int) -> tuple[StoreIdentity, ...]:
        """n stores, spread over the zones. Embedded ones are added as needed, until there is a custodian.

        Each knows the operators by the time this returns, so no fragment lies where the host alone decides.
        """
        chain = self.refresh_chain() if 0 < len(self.in_service()) < n else self.known_chain()
        with disk.locked(self._home):
            roster = self.registry()
            while len(serving := roster.in_service()) < n:
                if roster.has_custodians:
                    raise CpodError(
                        f"A key of {n} fragments needs {n} custodians' stores, and this deployment has "
                        f"{len(serving)} in service. Add more with `cpod store add`, or lower the policy's n."
                    )
                added = self._embed(f"store-{len(roster.stores) + 1}", roster.deployment_key)
                roster = roster.with_listing(StoreListing(identity=added))
                disk.write_atomically(self._list_file, roster.to_json())
        chosen = spread_over_zones(serving, n)
        if chain:
            told = self._ask(chosen, partial(_teach, chain, roster.deployment_key), WRITE_TIMEOUT_SECONDS)
            if told.failures:
                raise Unavailable(f"A new key needs all {n} of its stores. {told.explain()}.")
        return chosen

    def invite(self, proxy: str) -> Invitation:
        """Introduces this machine to custodians. Its TLS key is made once and never leaves it."""
        deployment_key = self.registry().deployment_key
        with disk.locked(self._home):
            if not self._client_file.exists():
                self._client_file.parent.mkdir(mode=0o700, exist_ok=True)
                tls.create_identity(self._client_file)
        certificate = tls.certificate_in(self._client_file)
        return Invitation(deployment_key=deployment_key, proxy=proxy, certificate=certificate)

    def add_store(self, card: StoreCard, address: str | None = None) -> None:
        """Pins a custodian's store, once it has answered this machine at that address."""
        reached_at = address or card.address
        self.registry().with_card(card, reached_at)  # A card that would be refused is not dialled.
        store = cast(FragmentStore, RemoteStore(lambda: (reached_at, card.certificate), self._client_file))
        try:
            probe_store(store)
        except StoreError as error:
            raise CpodError(
                f"Store {card.store.id} was not added: {error}. `cpod-keystore serve` must be running there."
            ) from None
        try:
            _teach(self.refresh_chain(), card.deployment_key, store)
        except StoreError as error:
            raise CpodError(f"Store {card.store.id} was not added: {error}. Ask for a new store.") from None
        self._change(lambda roster: roster.with_card(card, reached_at))

    def retire_store(self, store_id: str) -> None:
        """It gets no new key. It keeps those it has, and stays pinned."""
        self._change(lambda roster: roster.with_retired(store_id))

    def _ask(
        self, stores: Sequence[StoreIdentity], call: Callable[[FragmentStore], T], timeout: float
    ) -> StoreAnswers[T]:
        with closing(Quorum(self.connect)) as quorum:
            return quorum.ask([store.id for store in stores], lambda _, store: call(store), timeout)

    def _change(self, change: Callable[[StoreRegistry], StoreRegistry]) -> None:
        with disk.locked(self._home):
            disk.write_atomically(self._list_file, change(self.registry()).to_json())

    def _locate(self, store_id: str) -> tuple[str, str]:
        try:
            listing = self.registry().find(store_id)
        except CpodError as error:
            raise StoreError(str(error)) from None
        if listing is None or listing.endpoint is None:
            raise StoreError("this home does not list it; add its card with `cpod store add`")
        return listing.endpoint.address, listing.endpoint.certificate

    def _embed(self, store_id: str, deployment_key: str) -> StoreIdentity:
        folder = self._fragments / store_id
        try:
            if not folder.exists():  # A crash may have come between making it and listing it.
                FolderStore.create(folder, store_id, deployment_key)
            return FolderStore(folder).identity()
        except (OSError, StoreError) as error:
            raise CpodError(f"The store {folder} cannot be added: {error}.") from None

    @cached_property
    def _signing_key(self) -> Ed25519PrivateKey:
        # Loaded on first use, so that a proxy, which signs nothing, never holds it.
        try:
            key = disk.load_signing_key(self._key_file)
        except OSError:
            raise CpodError(f"{self._key_file} is missing or damaged. Restore it from a backup.") from None
        if public_hex(key) != self.registry().deployment_key:
            raise CpodError(f"{self._key_file} is not the key that the stores obey. Restore the right one.")
        return key


def probe_store(store: FragmentStore) -> None:
    """Raises StoreError unless the store answers this machine and can use its folder."""
    store.inspect("0" * 64)


def _teach(chain: Sequence[approvals.Roster], deployment_key: str, store: FragmentStore) -> None:
    held = fetch_roster_chain(store, deployment_key)
    if len(held) < len(chain) or not approvals.chains_agree(held, chain):
        store.set_roster([roster.to_dict() for roster in chain])


def fetch_roster_chain(store: FragmentStore, deployment_key: str) -> tuple[approvals.Roster, ...]:
    chain = tuple(map(approvals.Roster.from_dict, store.rosters()))
    if problem := approvals.chain_problem(chain, deployment_key):
        raise StoreError(f"its {problem}")
    return chain
