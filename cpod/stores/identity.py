"""The deployment's signing key and its list of stores, both kept in the home."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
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
from cpod_keystore.services import open_service

_INITIAL_STORES = 5
_NO_SERVICE = "file"  # In a list of key services, a store that keeps its keys in files.

T = TypeVar("T")


class DeploymentIdentity:
    """Who a deployment is to its stores, and who they are to it.

    It manages these files of the home: the key that signs the deployment's statements, the store registry, a
    copy of the operators' rosters, this machine's TLS key, and the embedded stores. The registry and the
    rosters are read at each use, so a running process sees what another has changed.
    """

    def __init__(self, home: Path) -> None:
        self._home = home
        self._key_file = home / "deployment.key"
        self._registry_file = home / "stores.json"
        self._chain_file = home / "rosters.json"
        self._embedded_folder = home / "fragments"
        self._client_file = home / "tls" / "store-client.pem"

    @classmethod
    def create(cls, home: Path, key_services: Sequence[str] = ()) -> Self:
        """Makes the signing key and the first embedded stores in a home that has neither.

        The stores take the key services in turn. With none, they keep their keys in files.
        """
        identity = cls(home)
        if any(
            path.exists() for path in (identity._key_file, identity._registry_file, identity._embedded_folder)
        ):
            raise CpodError(f"{home} already has a deployment key or fragment stores.")
        key = disk.create_signing_key(identity._key_file)
        identity._embedded_folder.mkdir(mode=0o700)
        disk.write_atomically(
            identity._registry_file, StoreRegistry(deployment_key=public_hex(key)).to_json()
        )
        identity.replace_embedded_stores(key_services or [_NO_SERVICE])
        return identity

    def replace_embedded_stores(self, key_services: Sequence[str]) -> bool:
        """Retires the embedded stores, and adds as many that take these key services in turn.

        It changes nothing, and returns False, if the stores in service already have those. Old keys stay
        where they are until they are rotated.
        """
        with disk.locked(self._home):
            registry = self.registry()
            if registry.has_custodians:
                raise CpodError(
                    "This deployment's keys go to custodians. A custodian chooses a key service for a new "
                    "store, with `cpod-keystore init --key-service`."
                )
            serving = registry.in_service()
            count = max(len(serving), _INITIAL_STORES)
            if not 0 < len(key_services) <= count:
                raise CpodError(f"Name 1 to {count} key services: there are {count} stores.")
            wanted = [key_services[index % len(key_services)] for index in range(count)]
            if wanted == [self._key_service_of(store.id) for store in serving]:
                return False
            for store in serving:
                registry = registry.with_retired(store.id)
            for key_service in wanted:
                registry = self._with_embedded_store(registry, key_service)
            disk.write_atomically(self._registry_file, registry.to_json())
        return True

    def abandon_stores(self) -> None:
        """Removes what the stores of a home that could not be finished have made in their key services."""
        for folder in self._embedded_folder.glob("store-*"):
            with suppress(StoreError):
                FolderStore(folder).abandon()

    def registry(self) -> StoreRegistry:
        try:
            return StoreRegistry.from_json(self._registry_file.read_bytes())
        except (OSError, MalformedDocument):
            raise CpodError(
                f"{self._registry_file} is missing or damaged. Restore it from a backup."
            ) from None

    def trust(self) -> Trust:
        """The public keys that a verifier pins: the deployment's, and every present or past store's."""
        registry = self.registry()
        return Trust(
            deployment_key=registry.deployment_key, stores=tuple(store.identity for store in registry.stores)
        )

    def known_chain(self) -> tuple[approvals.Roster, ...]:
        """The home's copy of the operators' rosters, which is empty if it is missing or not valid.

        The stores enforce their own copies, so this one is only a cache.
        """
        try:
            chain = RosterChain.from_json(self._chain_file.read_bytes()).rosters
        except (FileNotFoundError, MalformedDocument):
            return ()
        return () if approvals.chain_problem(chain, self.registry().deployment_key) else chain

    def refresh_chain(self) -> tuple[approvals.Roster, ...]:
        """`known_chain`, updated first from the stores within reach, since a restored home may be behind."""
        known, registry = self.known_chain(), self.registry()
        answers = self._ask(
            [store.identity for store in registry.stores],
            lambda store: fetch_roster_chain(store, registry.deployment_key),
            READ_TIMEOUT_SECONDS,
        )
        agreeing = (chain for chain in answers.results.values() if approvals.chains_agree(chain, known))
        longest = max((known, *agreeing), key=len)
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
        """The statement, signed with the deployment's key."""
        return statement.signed(self._signing_key)

    def connect(self, store_id: str) -> FragmentStore:
        """A client for the store, which makes no call yet. For an unlisted store, its calls fail."""
        listing = self.registry().find(store_id)
        if listing and not listing.endpoint:
            store = FolderStore(self._embedded_folder / store_id)
            with suppress(StoreError):  # The first call says what is wrong.
                if address := store.key_service():
                    open_service(address)  # Its library can take longer to import than a call may last.
            return store
        return cast(FragmentStore, RemoteStore(partial(self._locate, store_id), self._client_file))

    def choose_stores(self, n: int) -> tuple[StoreIdentity, ...]:
        """Picks n stores for a new key, spread over the zones.

        While there is no custodian, embedded stores are added as needed. Each chosen store has the operators'
        rosters by the time this returns, so that no fragment lies where the deployment's key alone could
        destroy it.
        """
        chain = self.refresh_chain() if 0 < len(self.in_service()) < n else self.known_chain()
        with disk.locked(self._home):
            registry = self.registry()
            while len(serving := registry.in_service()) < n:
                if registry.has_custodians:
                    raise CpodError(
                        f"A key of {n} fragments needs {n} custodians' stores, and this deployment has "
                        f"{len(serving)} in service. Add more with `cpod store add`, or lower the policy's n."
                    )
                # A further store is like the fifth before it, which keeps a mix of key services as it is.
                models = (serving or [store.identity for store in registry.stores])[-_INITIAL_STORES:]
                service = self._key_service_of(models[0].id)
                if service == _NO_SERVICE and len(serving) < _INITIAL_STORES:
                    # It replaces a retired one, and must not leave fewer fragments that outlast the disk.
                    others = (self._key_service_of(store.id) for store in models[1:])
                    service = next((each for each in others if each != _NO_SERVICE), service)
                registry = self._with_embedded_store(registry, service)
                disk.write_atomically(self._registry_file, registry.to_json())
        chosen = spread_over_zones(serving, n)
        if chain:
            answers = self._ask(
                chosen, partial(_sync_roster_chain, chain, registry.deployment_key), WRITE_TIMEOUT_SECONDS
            )
            if answers.failures:
                raise Unavailable(f"A new key needs all {n} of its stores. {answers.explain()}.")
        return chosen

    def invite(self, proxy: str) -> Invitation:
        """The invitation that introduces this machine to custodians, under the name `proxy`.

        The machine's TLS key is made the first time, and never leaves it.
        """
        deployment_key = self.registry().deployment_key
        with disk.locked(self._home):
            if not self._client_file.exists():
                self._client_file.parent.mkdir(mode=0o700, exist_ok=True)
                tls.create_identity(self._client_file)
        certificate = tls.certificate_in(self._client_file)
        return Invitation(deployment_key=deployment_key, proxy=proxy, certificate=certificate)

    def add_store(self, card: StoreCard, address: str | None = None) -> None:
        """Adds a custodian's store to the registry, once it has answered this machine and has the rosters."""
        reached_at = address or card.address
        self.registry().with_card(card, reached_at)  # Raises for a bad card, before anything connects.
        store = cast(FragmentStore, RemoteStore(lambda: (reached_at, card.certificate), self._client_file))
        try:
            probe_store(store)
        except StoreError as error:
            raise CpodError(
                f"Store {card.store.id} was not added: {error}. `cpod-keystore serve` must be running there."
            ) from None
        try:
            _sync_roster_chain(self.refresh_chain(), card.deployment_key, store)
        except StoreError as error:
            raise CpodError(f"Store {card.store.id} was not added: {error}. Ask for a new store.") from None
        self._change_registry(lambda registry: registry.with_card(card, reached_at))

    def retire_store(self, store_id: str) -> None:
        """Gives the store no more new keys. It keeps those that it has, and stays in the registry."""
        self._change_registry(lambda registry: registry.with_retired(store_id))

    def _ask(
        self, stores: Sequence[StoreIdentity], call: Callable[[FragmentStore], T], timeout: float
    ) -> StoreAnswers[T]:
        with closing(Quorum(self.connect)) as quorum:
            return quorum.ask([store.id for store in stores], lambda _, store: call(store), timeout)

    def _change_registry(self, change: Callable[[StoreRegistry], StoreRegistry]) -> None:
        with disk.locked(self._home):
            disk.write_atomically(self._registry_file, change(self.registry()).to_json())

    def _locate(self, store_id: str) -> tuple[str, str]:
        """A custodian's address and pinned certificate, as the registry has them now."""
        try:
            listing = self.registry().find(store_id)
        except CpodError as error:
            raise StoreError(str(error)) from None
        if listing is None or listing.endpoint is None:
            raise StoreError("this home does not list it; add its card with `cpod store add`")
        return listing.endpoint.address, listing.endpoint.certificate

    def _key_service_of(self, store_id: str) -> str:
        try:
            return FolderStore(self._embedded_folder / store_id).key_service() or _NO_SERVICE
        except StoreError as error:
            raise CpodError(f"The medium of {store_id} is not known: {error}.") from None

    def _with_embedded_store(self, registry: StoreRegistry, key_service: str) -> StoreRegistry:
        """Makes the next embedded store, and returns a registry that lists it."""
        store_id = f"store-{len(registry.stores) + 1}"
        folder = self._embedded_folder / store_id
        try:
            if not folder.exists():  # A failure may have come between making it and listing it.
                address = None if key_service == _NO_SERVICE else key_service
                FolderStore.create(folder, store_id, registry.deployment_key, key_service=address)
            elif self._key_service_of(store_id) != key_service:
                raise StoreError(f"{folder} exists with another medium. Move it away")
            return registry.with_listing(StoreListing(identity=FolderStore(folder).identity()))
        except (OSError, StoreError) as error:
            raise CpodError(f"A new store cannot be made: {error}.") from None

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


def _sync_roster_chain(chain: Sequence[approvals.Roster], deployment_key: str, store: FragmentStore) -> None:
    """Sends the rosters unless the store has them all. A store that obeys other operators raises."""
    known = fetch_roster_chain(store, deployment_key)
    if len(known) < len(chain) or not approvals.chains_agree(known, chain):
        store.set_roster([roster.to_dict() for roster in chain])


def fetch_roster_chain(store: FragmentStore, deployment_key: str) -> tuple[approvals.Roster, ...]:
    """A store's rosters, oldest first. Raises StoreError if they are not a valid chain."""
    chain = tuple(map(approvals.Roster.from_dict, store.rosters()))
    if problem := approvals.chain_problem(chain, deployment_key):
        raise StoreError(f"its {problem}")
    return chain
