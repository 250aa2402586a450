"""Opening tokens without a proxy, from copies of the catalog and every key that the stores still give."""

from collections import defaultdict
from contextlib import suppress

from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from cpod.catalog import Catalog
from cpod.catalog.policies import list_manifests
from cpod.crypto import tokens
from cpod.crypto.pages import page_of
from cpod.errors import Unavailable
from cpod.stores.cluster import KeyDestroyed, KeyRetired, StoreCluster
from cpod_keystore.protocol.formats import Manifest
from tests.support.hoard import Hoard


class Salvager:
    """It keeps everything, as backups do, and ignores what the catalog says is erased."""

    def __init__(self, site, ledger):
        self._site, self._ledger = site, ledger
        self._stored = {}
        self._hoard = Hoard()
        self._held = defaultdict(set)
        self._manifests = set()  # As text. The stores do not list the keys that they have archived.
        self._dead = set()
        self.destroyed = set()  # Deletions whose keys cpod has reported destroyed.

    def note_version(self, object_name, row):
        """Keeps a version that the sandbox has stored. A later copy of it is not that write."""
        kind = next((kind for kind in self._site.kinds if kind.name == object_name), None)
        write = kind and self._ledger.writes.get(row[kind.stamp_field])
        if write and write.stamp not in self._stored:
            self._stored[write.stamp] = row
            self._ledger.note_stored(write)

    def stored(self):
        """By stamp, the fields of every write that Salesforce stored, overwritten since or not."""
        return dict(self._stored)

    def unanswered_creates(self, kind):
        """The external id and the id of each record whose id no client was told."""
        answered = {record for record, _ in list(self._ledger.ids[kind])}
        return [
            (stamp, row["Id"])
            for stamp, row in self.stored().items()
            if (write := self._ledger.writes[stamp]).kind == kind
            and write.record == stamp not in answered
            and not write.is_forgotten
        ]

    def copy_catalog(self):
        """Copies the stores' keyrings too."""
        self._hoard.add_stores(self._site.folder)
        with Catalog.open(self._site.home.catalog_url) as catalog, catalog.read() as db:
            self._hoard.add_catalog(db.exec_driver_sql)
            for policy_id in self._hoard.policy_ids:
                self._manifests.update(list_manifests(db, policy_id))
            for reference, token in db.exec_driver_sql("SELECT reference, token FROM held"):
                self._held[reference.encode()].add(token.encode())

    def open(self, writes):
        """The values of these writes that can still be recovered."""
        stored, tried, opened = self.stored(), [], set()
        for write in (write for write in writes if write.stamp in stored):
            for field in write.kind.fields:
                origin = tokens.Origin.named(f"{write.kind.name}.{field}")
                sent = stored[write.stamp][field].encode().removesuffix(tokens.EMAIL_SUFFIX)
                tried += [(origin, token) for token in self._held.get(sent, [sent])]
        keys = self._hoard.data_keys(
            self._live_keks(), {page_of(token[tokens.KEY_REF]) for _, token in tried}
        )
        for origin, token in tried:
            for key in keys.get(token[tokens.KEY_REF], ()):
                with suppress(tokens.InvalidToken):
                    opened.add(tokens.decrypt(AESSIV(key), origin, token).decode())
        return opened

    def retry_dead_keys(self):
        """The stores are asked again for the keys that they have refused, in case one has come back."""
        self._dead.clear()

    def _live_keks(self):
        live = []
        with StoreCluster.open(self._site.home) as cluster:
            placed = cluster.placed_manifests(self._hoard.policy_ids)
            for manifest in {*placed, *map(Manifest.from_json, self._manifests)}:
                if manifest.key_id in self._dead:
                    continue
                try:
                    live.append(cluster.acquire(manifest, "f" * 16, 0.1))
                except (KeyDestroyed, KeyRetired):
                    self._dead.add(manifest.key_id)
                except Unavailable:
                    continue
        return live

    def check_destroyed(self, deletions):
        """Call once cpod has reported that the keys of these deletions are destroyed. Counts the writes."""
        self.destroyed |= deletions
        for deletion in deletions:
            deletion.is_final = True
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
            self._ledger.find(
                "resurrected", value, "copies of the catalog and the keyrings, and a live key, opened it"
            )
        return len(writes)
