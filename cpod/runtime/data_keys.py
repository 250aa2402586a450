"""Data keys in memory: unwrapped pages, their ciphers, and fresh keys for new records."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import structlog
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from sqlalchemy import Connection

from cpod.caching import trim_cache
from cpod.catalog import erasures as erased
from cpod.catalog import records
from cpod.catalog.aio import ThreadedCatalog
from cpod.catalog.records import KeyChanged, StoredPage
from cpod.crypto.kek import InvalidWrap, Kek
from cpod.crypto.pages import KeyPage, page_of
from cpod.errors import Unavailable
from cpod.runtime.leases import KekLeases, Lease
from cpod.runtime.unlock import PolicyLocked, Unlocker
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot
from cpod.stores.cluster import KeyDestroyed, StoreCluster

log = structlog.get_logger()

_MAX_CIPHERS = 20_000  # About 2 KB each.
_MAX_PAGE_BYTES = 64 * 1024 * 1024
_FIRST_PAGE_KEYS = 16
_RETRIES = 3


@dataclass(slots=True)
class FoundKeys:
    """What became of some key references. One that is in neither mapping is unknown."""

    ciphers: dict[bytes, AESSIV] = field(default_factory=dict)
    deleted: dict[bytes, LoadedPolicy] = field(default_factory=dict)
    erased: set[bytes] = field(default_factory=set)  # Those deleted with their record, not their policy.


class _Open(NamedTuple):
    lease: Lease
    page: KeyPage
    erased: frozenset[bytes] = frozenset()


class DataKeyCache:
    def __init__(
        self,
        catalog: ThreadedCatalog,
        cluster: StoreCluster,
        holder: str,
        lease_seconds: float,
        follow: Callable[[], Awaitable[PolicySnapshot]],
    ) -> None:
        self._catalog = catalog
        self._follow = follow
        self.leases = KekLeases(cluster, holder, lease_seconds, self._forget)
        self.unlocker = Unlocker(catalog)
        # Both hold only keys whose lease is live, and were read after the erasure of `_erased_epoch`.
        self.ciphers: dict[bytes, AESSIV] = {}
        self._pages: dict[bytes, _Open] = {}
        self._page_bytes = 0
        self._erased_epoch = 0
        # The policy id of each page that a sealed key has opened. Unlike the catalog, nobody can edit this.
        self.sealed_pages: dict[bytes, str] = {}

    def clear_after_erasure(self, epoch: int) -> None:
        """Forgets every data key if there has been an erasure since the last call."""
        if epoch != self._erased_epoch:
            self._erased_epoch = epoch
            self.ciphers.clear()
            self._pages.clear()
            self._page_bytes = 0
            self.leases.discard_unused()

    async def find_keys(self, view: PolicySnapshot, key_refs: Collection[bytes]) -> FoundKeys:
        """The ciphers are under a live lease on return. Use them before the next await. Raises Locked."""
        for _ in range(_RETRIES):
            with suppress(KeyChanged):
                return await self._find(view, key_refs)
            view = await self._follow()
        return await self._find(view, key_refs)

    async def allocate_keys(self, entry: LoadedPolicy, count: int) -> list[bytes]:
        """References to durable keys that no record has had or will get again."""
        for _ in range(_RETRIES):
            with suppress(KeyChanged):
                return await self._fresh(entry, count)
            await self._follow()
        return await self._fresh(entry, count)

    def has_page_of(self, key_ref: bytes) -> bool:
        return page_of(key_ref) in self._pages

    async def _find(self, view: PolicySnapshot, key_refs: Collection[bytes]) -> FoundKeys:
        self.leases.expire()
        erased_epoch = self._erased_epoch
        page_ids = set(map(page_of, key_refs))
        pages = {page_id: self._pages[page_id] for page_id in page_ids if page_id in self._pages}
        deleted: dict[bytes, LoadedPolicy] = {}
        if missing := [page_id.decode() for page_id in page_ids - pages.keys()]:
            loaded = await self._load(view, missing, deleted)
            pages |= {opened.page.id: opened for opened in loaded}
            self.leases.expire()
            if erased_epoch != self._erased_epoch or not all(
                self.leases.is_live(opened.lease) for opened in pages.values()
            ):
                raise KeyChanged
            for opened in loaded:
                self._remember(opened)

        found = FoundKeys()
        for key_ref in key_refs:
            page_id = page_of(key_ref)
            if cipher := self.ciphers.get(key_ref):
                found.ciphers[key_ref] = cipher
            elif page_id in deleted:
                found.deleted[key_ref] = deleted[page_id]
            elif page_id not in pages:
                continue
            elif key_ref in pages[page_id].erased:
                found.deleted[key_ref] = _entry(view, pages[page_id].lease.manifest.policy_id)
                found.erased.add(key_ref)
            elif key := pages[page_id].page.key(key_ref):
                found.ciphers[key_ref] = self.ciphers[key_ref] = AESSIV(key)
        trim_cache(self.ciphers, _MAX_CIPHERS)
        return found

    async def _fresh(self, entry: LoadedPolicy, count: int) -> list[bytes]:
        lease = await self.leases.get(entry.manifest)
        erased_epoch = self._erased_epoch
        async with lease.allocation_lock:
            if len(lease.unused_keys) < count:
                await self._make_pages(entry, lease, count - len(lease.unused_keys))
            key_refs = [lease.unused_keys.popleft() for _ in range(count)]
        # These pages may have been committed long ago, to a catalog that has since gone or been restored.
        page_ids = {page_id.decode() for page_id in set(map(page_of, key_refs))}
        stored, latest = await self._catalog.read_batched(_check, page_ids)
        if not page_ids <= stored:
            async with lease.allocation_lock:
                lease.unused_keys.clear()
            raise Unavailable("The catalog has lost a key page that this proxy stored. Was it restored?")
        if latest != erased_epoch:  # A key from before a record's erasure would be erased with it.
            raise KeyChanged
        return key_refs

    async def _make_pages(self, entry: LoadedPolicy, lease: Lease, needed: int) -> None:
        # Pages double in size, so a quiet policy wastes few keys and a busy one makes few commits.
        size = min(max(needed, lease.keys_made, _FIRST_PAGE_KEYS), entry.policy.key.keys_per_wrap)

        def make() -> list[tuple[KeyPage, StoredPage]]:
            pages = [KeyPage.generate(size) for _ in range(0, needed, size)]
            return [
                (page, StoredPage(page.id.decode(), lease.kek.id, entry.row.id, page.wrap(lease.kek)))
                for page in pages
            ]

        erased_epoch = self._erased_epoch
        made = await asyncio.to_thread(make)
        await self._catalog.write(records.add_pages, [stored for _, stored in made])
        if erased_epoch != self._erased_epoch:
            raise KeyChanged
        for page, _ in made:
            self._remember(_Open(lease, page))
            lease.unused_keys.extend(page.key_refs())
            lease.keys_made += size

    async def _load(
        self, view: PolicySnapshot, page_ids: list[str], deleted: dict[bytes, LoadedPolicy]
    ) -> list[_Open]:
        stored, gone = await self._catalog.read(_read_pages, page_ids)
        by_policy: dict[str, list[StoredPage]] = {}
        for row in stored:
            by_policy.setdefault(row.policy_id, []).append(row)

        async def load_policy(policy_id: str, rows: list[StoredPage]) -> list[_Open]:
            entry = _entry(view, policy_id)
            lease = await self._lease_unless_destroyed(entry)
            if lease is None:
                deleted.update((row.id.encode(), entry) for row in rows)
                return []
            current = [row for row in rows if row.key_id == lease.kek.id]
            if len(current) != len({row.id for row in rows}):
                raise KeyChanged
            if (kek := await self.unlocker.unlocked_kek(lease)) is None:
                raise PolicyLocked(entry.row.name)
            pages = await asyncio.to_thread(_unwrap, kek, current)
            blank = {page.id: frozenset(gone.get(page.id, ())) for page in pages}
            return [_Open(lease, page.without(blank[page.id]), blank[page.id]) for page in pages]

        loaded = await asyncio.gather(*(load_policy(*item) for item in by_policy.items()))
        return [opened for of_policy in loaded for opened in of_policy]

    async def _lease_unless_destroyed(self, entry: LoadedPolicy) -> Lease | None:
        try:
            return None if entry.is_ended else await self.leases.get(entry.manifest)
        except KeyDestroyed:
            return None

    def _remember(self, opened: _Open) -> None:
        if self.leases.is_live(opened.lease) and opened.page.id not in self._pages:
            self._pages[opened.page.id] = opened
            if opened.lease.manifest.access_key:
                self.sealed_pages[opened.page.id] = opened.lease.manifest.policy_id
            self._page_bytes += len(opened.page.keys)
            while self._page_bytes > _MAX_PAGE_BYTES:
                self._evict(next(iter(self._pages)))

    def _evict(self, page_id: bytes) -> None:
        self._page_bytes -= len(self._pages.pop(page_id).page.keys)

    def _forget(self, lease: Lease) -> None:
        self.ciphers.clear()
        policy_id = lease.manifest.policy_id
        self.sealed_pages = {page: owner for page, owner in self.sealed_pages.items() if owner != policy_id}
        for page_id in [page_id for page_id, opened in self._pages.items() if opened.lease is lease]:
            self._evict(page_id)


def _entry(view: PolicySnapshot, policy_id: str) -> LoadedPolicy:
    if policy_id not in view.by_id:
        raise KeyChanged
    return view.by_id[policy_id]


def _read_pages(db: Connection, page_ids: list[str]) -> tuple[list[StoredPage], dict[bytes, list[bytes]]]:
    return records.find_pages(db, page_ids), erased.erased_by_page(db, page_ids)


def _check(db: Connection, page_ids: set[str]) -> tuple[set[str], int]:
    return records.stored_page_ids(db, page_ids), erased.latest_erasure_epoch(db)


def _unwrap(kek: Kek, rows: list[StoredPage]) -> list[KeyPage]:
    pages = []
    for row in rows:
        try:
            pages.append(KeyPage.unwrap(kek, row.id.encode(), row.wrapped))
        except InvalidWrap:
            log.error("key_page_damaged", page=row.id, key_id=row.key_id)
    return pages
