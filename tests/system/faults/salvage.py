"""Opening tokens without a proxy, from copies of the catalog and every key that the stores still give."""

import json
from collections import defaultdict
from contextlib import suppress

from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from sqlalchemy import select

from cpod.catalog import Catalog
from cpod.catalog.tables import held, pages
from cpod.crypto import tokens
from cpod.crypto.pages import KeyPage, page_of
from cpod.errors import Unavailable
from cpod.stores.cluster import KeyDestroyed, KeyRetired, StoreCluster


class Salvager:
    """It keeps everything, as backups do, and ignores what the catalog says is erased."""

    def __init__(self, site, ledger):
        self._site, self._ledger = site, ledger
        self._requests_seen = len(site.sandbox.requests)
        self._stored = {}
        self._pages = defaultdict(dict)  # By key id and page id.
        self._policy_ids = set()
        self._held = defaultdict(set)
        self._dead = set()
        self.destroyed = set()  # Deletions whose keys cpod has reported destroyed.

    def stored(self):
        """By stamp, the fields of every write that reached Salesforce, overwritten since or not."""
        for request in self._site.sandbox.requests[self._requests_seen :]:
            self._requests_seen += 1
            body = json.loads(request.body or "{}")
            for fields in body.get("records", [body]):
                for kind in self._site.kinds:
                    if write := self._ledger.writes.get(fields.get(kind.stamp_field)):
                        self._stored[write.stamp] = fields
        return self._stored

    def copy_catalog(self):
        with Catalog.open(self._site.home.catalog_url) as catalog, catalog.read() as db:
            for row in db.execute(select(pages)):
                self._pages[row.key_id][row.id.encode()] = row.wrapped
                self._policy_ids.add(row.policy_id)
            for row in db.execute(select(held)):
                self._held[row.reference.encode()].add(row.token.encode())

    def open(self, writes):
        """The values of these writes that can still be recovered."""
        stored, live, opened = self.stored(), self._live_pages(), set()
        for write in (write for write in writes if write.stamp in stored):
            for field in write.kind.fields:
                origin = tokens.Origin.named(f"{write.kind.name}.{field}")
                sent = stored[write.stamp][field].encode().removesuffix(tokens.EMAIL_SUFFIX)
                for token in self._held.get(sent, [sent]):
                    key_ref = token[tokens.KEY_REF]
                    for key in filter(None, (page.key(key_ref) for page in live[page_of(key_ref)])):
                        with suppress(tokens.InvalidToken):
                            opened.add(tokens.decrypt(AESSIV(key), origin, token).decode())
        return opened

    def _live_pages(self):
        live = defaultdict(list)
        with StoreCluster.open(self._site.home) as cluster:
            for manifest in cluster.placed_manifests(sorted(self._policy_ids)):
                if manifest.key_id in self._dead or manifest.key_id not in self._pages:
                    continue
                try:
                    kek = cluster.acquire(manifest, "f" * 16, 0.1)
                except (KeyDestroyed, KeyRetired):
                    self._dead.add(manifest.key_id)
                except Unavailable:
                    continue
                else:
                    for page_id, wrapped in self._pages[kek.id].items():
                        live[page_id].append(KeyPage.unwrap(kek, page_id, wrapped))
        return live

    def check_destroyed(self, deletions):
        """Call once cpod has reported that the keys of these deletions are destroyed. Counts the writes."""
        self.destroyed |= deletions
        writes = [
            write
            for write in list(self._ledger.writes.values())
            if any(
                each in deletions and each.must_cover(write, float("inf"))
                for each in self._ledger.deletions_of(write)
            )
        ]
        with suppress(Unavailable):
            self.copy_catalog()
        for value in self.open(writes):
            self._ledger.find("resurrected", value, "a copy of the catalog and a live key opened it")
        return len(writes)
