"""Data keys in memory: unwrapped pages, their ciphers, and fresh keys for new records."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass, field

import structlog
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from cpod.caching import trim
from cpod.crypto.kek import InvalidWrap, Kek
from cpod.crypto.pages import KeyPage, page_of
from cpod.errors import Unavailable
from cpod.keys.catalog import records
from cpod.keys.catalog.records import StoredPage
from cpod.keys.catalog.threaded import ThreadedCatalog
from cpod.keys.custody import Custody, KeyDestroyed
from cpod.keys.leases import Lease, Leases
from cpod.keys.view import Entry, View

log = structlog.get_logger()

_MAX_CIPHERS = 20_000  # About 2 KB each.
_MAX_PAGE_BYTES = 64 * 1024 * 1024
_FIRST_PAGE_KEYS = 16


@dataclass(slots=True)
class Found:
    """What became of some key references. One that is in neither mapping is unknown."""

    ciphers: dict[bytes, AESSIV] = field(default_factory=dict)
    deleted: dict[bytes, Entry] = field(default_factory=dict)


class Keyring:
    def __init__(self, catalog: ThreadedCatalog, custody: Custody, holder: str, lease_seconds: float) -> None:
        self._catalog = catalog
        self.leases = Leases(custody, holder, lease_seconds, self._forget)
        # Both hold only keys whose lease is live.
        self.ciphers: dict[bytes, AESSIV] = {}
        self._pages: dict[bytes, tuple[Lease, KeyPage]] = {}
        self._page_bytes = 0

    async def find(self, view: View, key_refs: Collection[bytes]) -> Found:
        """The ciphers are under a live lease on return. Use them before the next await."""
        self.leases.expire()
        page_ids = set(map(page_of, key_refs))
        pages = {page_id: self._pages[page_id] for page_id in page_ids if page_id in self._pages}
        deleted: dict[bytes, Entry] = {}
        if missing := [page_id.decode() for page_id in page_ids - pages.keys()]:
            await self._load(view, await self._catalog.read(records.find_pages, missing), pages, deleted)
            self.leases.expire()
            if not all(self.leases.is_held(lease) for lease, _ in pages.values()):
                raise Unavailable("A key's lease ended during this request. Try again.")

        found = Found()
        for key_ref in key_refs:
            page_id = page_of(key_ref)
            if cipher := self.ciphers.get(key_ref):
                found.ciphers[key_ref] = cipher
            elif page_id in deleted:
                found.deleted[key_ref] = deleted[page_id]
            elif page_id in pages and (key := pages[page_id][1].key(key_ref)):
                found.ciphers[key_ref] = self.ciphers[key_ref] = AESSIV(key)
        trim(self.ciphers, _MAX_CIPHERS)
        return found

    async def fresh(self, entry: Entry, count: int) -> list[bytes]:
        """References to durable keys that no record has had or will get again."""
        lease = await self.leases.get(entry.manifest)
        async with lease.making:
            if len(lease.unused) < count:
                await self._make_pages(entry, lease, count - len(lease.unused))
            key_refs = [lease.unused.popleft() for _ in range(count)]
        # These pages may have been committed long ago, to a catalog that has since gone or been restored.
        if not await self._catalog.read(records.has_pages, {page_of(ref).decode() for ref in key_refs}):
            async with lease.making:
                lease.unused.clear()
            raise Unavailable("The catalog has lost a key page that this proxy stored. Was it restored?")
        return key_refs

    async def _make_pages(self, entry: Entry, lease: Lease, needed: int) -> None:
        # Pages double in size, so a quiet policy wastes few keys and a busy one makes few commits.
        size = min(max(needed, lease.keys_made, _FIRST_PAGE_KEYS), entry.policy.key.keys_per_wrap)

        def make() -> list[tuple[KeyPage, StoredPage]]:
            pages = [KeyPage.generate(size) for _ in range(0, needed, size)]
            return [
                (page, StoredPage(page.id.decode(), lease.kek.id, entry.row.id, page.wrap(lease.kek)))
                for page in pages
            ]

        made = await asyncio.to_thread(make)
        await self._catalog.write(records.add_pages, [stored for _, stored in made])
        for page, _ in made:
            self._remember(lease, page)
            lease.unused.extend(page.key_refs())
            lease.keys_made += size

    async def _load(
        self,
        view: View,
        stored: list[StoredPage],
        pages: dict[bytes, tuple[Lease, KeyPage]],
        deleted: dict[bytes, Entry],
    ) -> None:
        by_policy: dict[str, list[StoredPage]] = {}
        for row in stored:
            by_policy.setdefault(row.policy_id, []).append(row)

        async def load_policy(policy_id: str, rows: list[StoredPage]) -> None:
            entry = view.by_id.get(policy_id)
            if entry is None or not (entry.ended or all(row.key_id == entry.row.key_id for row in rows)):
                raise Unavailable("The policies changed during this request. Try again.")
            lease = await self._lease_unless_destroyed(entry)
            if lease is None:
                deleted.update((row.id.encode(), entry) for row in rows)
                return
            for page in await asyncio.to_thread(_unwrap, lease.kek, rows):
                pages[page.id] = (lease, page)
                self._remember(lease, page)

        await asyncio.gather(*(load_policy(*item) for item in by_policy.items()))

    async def _lease_unless_destroyed(self, entry: Entry) -> Lease | None:
        try:
            return None if entry.ended else await self.leases.get(entry.manifest)
        except KeyDestroyed:
            return None

    def _remember(self, lease: Lease, page: KeyPage) -> None:
        if self.leases.is_held(lease) and page.id not in self._pages:
            self._pages[page.id] = (lease, page)
            self._page_bytes += len(page.keys)
            while self._page_bytes > _MAX_PAGE_BYTES:
                self._evict(next(iter(self._pages)))

    def _evict(self, page_id: bytes) -> None:
        self._page_bytes -= len(self._pages.pop(page_id)[1].keys)

    def _forget(self, lease: Lease) -> None:
        self.ciphers.clear()
        for page_id in [page_id for page_id, (owner, _) in self._pages.items() if owner is lease]:
            self._evict(page_id)


def _unwrap(kek: Kek, rows: list[StoredPage]) -> list[KeyPage]:
    pages = []
    for row in rows:
        try:
            pages.append(KeyPage.unwrap(kek, row.id.encode(), row.wrapped))
        except InvalidWrap:
            log.error("key_page_damaged", page=row.id, key_id=row.key_id)
    return pages
