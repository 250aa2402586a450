"""A home with a key manager in this process, a dict for Salesforce, and an adversary who keeps everything."""

import asyncio
import itertools
import shutil
import sqlite3
from collections import Counter
from contextlib import closing, contextmanager, suppress
from unittest import mock

from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from cpod.admin.erasure import erase as erasure
from cpod.admin.init import init_home
from cpod.admin.policies.apply import apply_files
from cpod.admin.rotation import rotate as rotation
from cpod.catalog import Catalog, records
from cpod.config import Config
from cpod.crypto import tokens
from cpod.crypto.index import IndexKey
from cpod.crypto.kek import Kek
from cpod.errors import CpodError
from cpod.home import Home
from cpod.runtime.blind_index import find_candidates
from cpod.runtime.decrypt import DecryptCounts, Decryptor
from cpod.runtime.encrypt import RecordKey, ValueToEncrypt, encrypt_values
from cpod.runtime.manager import KeyManager
from cpod.stores.cluster import StoreCluster
from cpod.stores.keyrings import KeyringCopies
from tests.support.admin import run_admin
from tests.support.key_thief import keyrings_at_stores, reachable_keys

OBJECT, ORIGIN = "a__c", "a__c.b__c"
POLICY = "policy: p\nobjects: {A__c: {fields: {B__c: {search: true}}}}\n"
_GENERATE, _KEKS = Kek.generate, []


def record(number):
    return f"a00{number:012}"


class Crash(BaseException):
    """The process dies."""


@contextmanager
def quick_keys():
    """RSA keys are slow to make, so each home draws on one list of them."""
    numbers = itertools.count()

    def generate(algorithm="rsa-3072"):
        if algorithm != "rsa-3072":
            return _GENERATE(algorithm)
        number = next(numbers)
        _KEKS.extend(_GENERATE() for _ in range(number + 1 - len(_KEKS)))
        return _KEKS[number]

    with mock.patch.object(Kek, "generate", generate):
        yield


@contextmanager
def at_each_step(act):
    """Calls `act` before each commit, and halfway through and after each change at the stores."""
    write, place, destroy = Catalog.write, StoreCluster.place, StoreCluster.destroy

    @contextmanager
    def stepping_write(self):
        act()
        with write(self) as db:
            yield db

    def stepping(change):
        def run(self, manifest, *arguments):
            half = [each.store for each in getattr(manifest, "manifest", manifest).placements[:2]]
            ask = self._quorum.ask
            with (
                mock.patch.object(self._quorum, "ask", lambda _, *rest: ask(half, *rest)),
                suppress(CpodError),
            ):
                change(self, manifest, *arguments)
            act()
            result = change(self, manifest, *arguments)
            act()
            return result

        return run

    with (
        mock.patch.object(Catalog, "write", stepping_write),
        mock.patch.multiple(StoreCluster, place=stepping(place), destroy=stepping(destroy)),
        mock.patch.object(KeyringCopies, "send", stepping(KeyringCopies.send)),
    ):
        yield


def crashing_at(step):
    steps = itertools.count()

    def act():
        if next(steps) == step:
            raise Crash

    return at_each_step(act)


class World:
    def __init__(self, folder, like=None):
        self.folder = folder
        self.upstream = dict(like.upstream) if like else {}  # The token that each record has now.
        self.history = dict(like.history) if like else {}  # Every token ever, with its record and value.
        self.keyrings_seen = set(like.keyrings_seen) if like else set()  # All that a store ever had.
        self.copies = list(like.copies) if like else []
        if like:
            shutil.copytree(like.home.path, folder / "home")
        else:
            init_home(folder / "home", Config(upstream="https://example.invalid", lease_seconds=2))
        self.home = Home.open(folder / "home")
        if not like:
            self.apply()

    def apply(self, extra=""):
        (self.folder / "p.yaml").write_text(POLICY + extra)
        run_admin(self.home, apply_files, [self.folder / "p.yaml"])

    def run(self, work):
        """Runs `work` with a key manager that has just started."""

        async def session():
            async with KeyManager(self.home) as keys:
                return await work(keys)

        return asyncio.run(session())

    async def put(self, keys, values, *, bound=True):
        """Odd records are held in the catalog. Returns the bindings."""
        snapshot = await keys.snapshot()
        sealed = {
            record_id: ValueToEncrypt(
                RecordKey(snapshot.by_name["p"], OBJECT, record_id if bound else None),
                ORIGIN,
                text,
                20 if int(record_id[-1]) % 2 else 255,
                is_indexed=True,
            )
            for record_id, text in values.items()
        }
        await encrypt_values(keys, snapshot, list(sealed.values()))
        for record_id, value in sealed.items():
            self.upstream[record_id] = value.token
            self.history[value.token] = (record_id, value.text)
        return [value.key.binding(record_id) for record_id, value in sealed.items()]

    async def get(self, keys):
        values = await Decryptor(keys).decrypt(
            [token.encode() for token in self.upstream.values()], DecryptCounts()
        )
        return {key: value and value.decode() for key, value in zip(self.upstream, values, strict=True)}

    async def find(self, keys, text):
        found = await find_candidates(keys, await keys.snapshot(), ORIGIN, [text], 1000, case_sensitive=False)
        matching = {each.token for each in found.by_value[text]}
        return {record_id for record_id, token in self.upstream.items() if token in matching}

    def write(self, values, **options):
        return self.run(lambda keys: self.put(keys, values, **options))

    def read(self):
        return self.run(self.get)

    def search(self, text):
        return self.run(lambda keys: self.find(keys, text))

    def bind(self, bindings):
        with Catalog.open(self.home.catalog_url) as catalog, catalog.write() as db:
            records.bind_keys(db, bindings)

    def ask(self, query, *arguments):
        with Catalog.open(self.home.catalog_url) as catalog, catalog.read() as db:
            return query(db, *arguments)

    def erase(self, *numbers, now=False):
        return run_admin(self.home, erasure.erase_records, "A__c", map(record, numbers), now=now)

    def rotate(self):
        return run_admin(self.home, rotation.rotate_key, "p")

    def copy_catalog(self):
        file = self.folder / f"copy-{len(self.copies)}.db"
        with closing(sqlite3.connect(self.home.catalog_file)) as live, closing(sqlite3.connect(file)) as copy:
            live.backup(copy)
        self.copies.append(file)
        self.keyrings_seen |= keyrings_at_stores(self.home.path)
        return file

    def put_back(self, file):
        with closing(sqlite3.connect(file)) as copy, closing(sqlite3.connect(self.home.catalog_file)) as live:
            copy.backup(live)

    def live_keks(self):
        """Every key that the stores can still put together, whether or not the catalog knows it."""
        keks = []
        with StoreCluster.open(self.home) as cluster:
            policy_id = self.ask(lambda db: db.exec_driver_sql("SELECT id FROM policies").scalar())
            for manifest in cluster.placed_manifests([policy_id]):
                with suppress(CpodError):
                    keks.append(cluster.acquire(manifest, "f" * 16, 0.1))
        return keks

    def attack(self, guesses=()):
        """With every catalog, token and live key: the (record, value) pairs that open, and for each guess
        the most index entries that one index key confirms. It ignores what the catalog says is erased."""
        self.copy_catalog()
        rows = {"pages": set(), "keyrings": set(), "index_keys": set(), "held": set(), "labels": set()}
        for file in self.copies:
            with closing(sqlite3.connect(file)) as db:
                rows["pages"].update(db.execute("SELECT id, wrapped, slots FROM pages"))
                rows["keyrings"].update(db.execute("SELECT content FROM keyrings"))
                rows["index_keys"].update(db.execute("SELECT key_id, wrapped FROM index_keys"))
                rows["held"].update(db.execute("SELECT reference, token FROM held"))
                rows["labels"].update(
                    db.execute("SELECT label FROM index_labels UNION SELECT label FROM claims")
                )
        keks = {kek.id: kek for kek in self.live_keks()}
        keyrings = {content for (content,) in rows["keyrings"]} | self.keyrings_seen
        reachable = reachable_keys(keks.values(), rows["pages"], keyrings)
        opened = set()
        for stored, (record_id, _) in self.history.items():
            for token in [stored, *(whole for reference, whole in rows["held"] if reference == stored)]:
                key_ref = token.encode()[tokens.KEY_REF]
                for key in reachable.get(key_ref, ()):
                    with suppress(tokens.InvalidToken):
                        value = tokens.decrypt(AESSIV(key), tokens.Origin.named(ORIGIN), token.encode())
                        opened.add((record_id, value.decode()))
        confirmed = dict.fromkeys(guesses, 0)
        for key in (
            IndexKey.unwrap(keks[key_id], blob) for key_id, blob in rows["index_keys"] if key_id in keks
        ):
            digests = Counter(digest for digest, _ in key.positions(label for (label,) in rows["labels"]))
            confirmed = {
                text: max(most, digests[key.digest(ORIGIN, text)]) for text, most in confirmed.items()
            }
        return opened, confirmed
