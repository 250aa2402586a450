"""Opens tokens by cryptography alone. Of the catalog it reads the key pages, keyrings and held tokens."""

import sqlite3
from contextlib import closing, suppress

from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from cpod.crypto import tokens
from cpod.crypto.pages import page_of
from cpod.stores.cluster import KeyDestroyed, KeyRetired, StoreCluster
from tests.support.hoard import Hoard
from tests.system.histories.records import PROTECTED

_ORIGINS = {
    origin.tag: origin
    for origin in (tokens.Origin.named(f"{name}.{field}") for name in PROTECTED for field in PROTECTED[name])
}


class Adversary:
    """It keeps every key page, keyring and held token that it has seen, as backups do."""

    def __init__(self, home):
        self._home = home
        self._all, self._held = Hoard(), {}
        self._present, self._present_held = Hoard(), {}

    def copy_catalog(self):
        """Copies the stores' keyrings too."""
        self._present = Hoard()
        with closing(sqlite3.connect(self._home.catalog_file, timeout=60)) as db:
            self._present.add_catalog(db.execute)
            self._all.add_catalog(db.execute)
            self._present_held = dict(db.execute("SELECT reference, token FROM held WHERE token LIKE '%~'"))
        self._all.add_stores(self._home.path / "fragments")
        self._held |= self._present_held

    def key_of(self, stored):
        """The key reference that a token itself names."""
        return _whole(stored, self._held)[tokens.KEY_REF]

    def open(self, stored):
        """The values that open with all copies of the catalog, and those that open with the present one."""
        self.copy_catalog()
        keks = []
        with StoreCluster.open(self._home) as cluster:
            for manifest in cluster.placed_manifests(self._all.policy_ids):
                with suppress(KeyDestroyed, KeyRetired):
                    keks.append(cluster.acquire(manifest, "f" * 16, 0.1))
        return _open(stored, keks, self._all, self._held), _open(
            stored, keks, self._present, self._present_held
        )


def _whole(stored, held):
    bare = stored.removesuffix(tokens.EMAIL_SUFFIX.decode())
    return held.get(bare, bare).encode()


def _open(stored, keks, hoard, held):
    whole, values = {each: _whole(each, held) for each in stored}, {}
    keys = hoard.data_keys(keks, {page_of(token[tokens.KEY_REF]) for token in whole.values()})
    for each, token in whole.items():
        for key in keys.get(token[tokens.KEY_REF], ()):
            with suppress(tokens.InvalidToken):
                values[each] = tokens.decrypt(AESSIV(key), _ORIGINS[token[tokens.ORIGIN_TAG]], token).decode()
    return values
