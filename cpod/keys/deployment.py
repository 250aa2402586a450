"""The deployment's signing key and its list of stores, both kept in the home."""

from functools import cached_property
from pathlib import Path
from typing import Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cpod.errors import CpodError
from cpod.proof.formats import Entry, Trust
from cpod_keystore import disk
from cpod_keystore.folder import FolderStore
from cpod_keystore.formats import StoreIdentity
from cpod_keystore.statements import Malformed, public_hex
from cpod_keystore.store import StoreError

_FIRST_STORES = 5


class Deployment:
    def __init__(self, home: Path) -> None:
        self._home = home
        self._key_file = home / "deployment.key"
        self._list_file = home / "stores.json"
        self._fragments = home / "fragments"

    @classmethod
    def create(cls, home: Path) -> Self:
        deployment = cls(home)
        if any(
            path.exists() for path in (deployment._key_file, deployment._list_file, deployment._fragments)
        ):
            raise CpodError(f"{home} already has a deployment key or fragment stores.")
        key = disk.create_signing_key(deployment._key_file)
        deployment._fragments.mkdir(mode=0o700)
        disk.replace(deployment._list_file, Trust(deployment_key=public_hex(key), stores=()).to_json())
        deployment.stores_for(_FIRST_STORES)
        return deployment

    def trust(self) -> Trust:
        try:
            return Trust.from_json(self._list_file.read_bytes())
        except (OSError, Malformed):
            raise CpodError(
                f"{self._list_file} is missing or damaged. Restore it, or copy in the output of `cpod trust`."
            ) from None

    def sign(self, statement: Entry) -> Entry:
        return statement.signed(self._signing_key)

    def connect(self, store_id: str) -> FolderStore:
        return FolderStore(self._fragments / store_id)

    def stores_for(self, n: int) -> tuple[StoreIdentity, ...]:
        """The first n stores, after adding embedded ones if there are too few."""
        with disk.locked(self._home):
            trust = self.trust()
            for number in range(len(trust.stores) + 1, n + 1):
                added = self._embed(f"store-{number}", trust.deployment_key)
                trust = Trust(deployment_key=trust.deployment_key, stores=(*trust.stores, added))
                disk.replace(self._list_file, trust.to_json())
        return trust.stores[:n]

    def _embed(self, store_id: str, deployment_key: str) -> StoreIdentity:
        folder = self._fragments / store_id
        try:
            if not folder.exists():  # A crash may have come between making it and listing it.
                FolderStore.create(folder, store_id, deployment_key)
            return self.connect(store_id).identity()
        except (OSError, StoreError) as error:
            raise CpodError(f"The store {folder} cannot be added: {error}.") from None

    @cached_property
    def _signing_key(self) -> Ed25519PrivateKey:
        # Loaded on first use, so that a proxy, which signs nothing, never holds it.
        try:
            key = disk.load_signing_key(self._key_file)
        except OSError:
            raise CpodError(f"{self._key_file} is missing or damaged. Restore it from a backup.") from None
        if public_hex(key) != self.trust().deployment_key:
            raise CpodError(f"{self._key_file} is not the key that the stores obey. Restore the right one.")
        return key
