"""Opens tokens by cryptography alone. Of the catalog it reads only the key pages and the held tokens."""

import sqlite3
from collections import defaultdict
from contextlib import closing, suppress

from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from cpod.crypto import tokens
from cpod.crypto.pages import KeyPage, page_of
from cpod.stores.cluster import KeyDestroyed, KeyRetired, StoreCluster
from tests.system.histories.records import PROTECTED

_ORIGINS = {
    origin.tag: origin
    for origin in (tokens.Origin.named(f"{name}.{field}") for name in PROTECTED for field in PROTECTED[name])
}


class Adversary:
    """It keeps every key page and held token that it has seen, as backups do."""

    def __init__(self, home):
        self._home = home
        self._pages, self._held = set(), {}
        self._present_pages, self._present_held = set(), {}

    def copy_catalog(self):
        with closing(sqlite3.connect(self._home.catalog_file, timeout=60)) as db:
            self._present_pages = set(db.execute("SELECT policy_id, key_id, id, wrapped FROM pages"))
            self._present_held = dict(db.execute("SELECT reference, token FROM held WHERE token LIKE '%~'"))
        self._pages |= self._present_pages
        self._held |= self._present_held

    def key_of(self, stored):
        """The key reference that a token itself names."""
        return _whole(stored, self._held)[tokens.KEY_REF]

    def open(self, stored):
        """The values that open with all copies of the catalog, and those that open with the present one."""
        self.copy_catalog()
        keks = {}
        with StoreCluster.open(self._home) as cluster:
            for manifest in cluster.placed_manifests(sorted({row[0] for row in self._pages})):
                with suppress(KeyDestroyed, KeyRetired):
                    keks[manifest.key_id] = cluster.acquire(manifest, "f" * 16, 0.1)
        pages = {
            (policy_id, key_id, page_id, wrapped): KeyPage.unwrap(keks[key_id], page_id.encode(), wrapped)
            for policy_id, key_id, page_id, wrapped in self._pages
            if key_id in keks
        }
        present = [page for row, page in pages.items() if row in self._present_pages]
        return _open(stored, pages.values(), self._held), _open(stored, present, self._present_held)


def _whole(stored, held):
    bare = stored.removesuffix(tokens.EMAIL_SUFFIX.decode())
    return held.get(bare, bare).encode()


def _open(stored, pages, held):
    by_id, values = defaultdict(list), {}
    for page in pages:
        by_id[page.id].append(page)
    for each in stored:
        token = _whole(each, held)
        key_ref = token[tokens.KEY_REF]
        for key in filter(None, (page.key(key_ref) for page in by_id[page_of(key_ref)])):
            with suppress(tokens.InvalidToken):
                values[each] = tokens.decrypt(AESSIV(key), _ORIGINS[token[tokens.ORIGIN_TAG]], token).decode()
    return values
