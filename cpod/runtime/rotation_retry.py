"""Carries a request across a rotation's switch, which a proxy may meet before it has polled for it."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from cpod.catalog import Catalog, search
from cpod.catalog.aio import RowWriter, ThreadedCatalog
from cpod.catalog.records import KeyChanged
from cpod.catalog.search import BlindIndex
from cpod.crypto.index import IndexKey
from cpod.crypto.kek import InvalidWrap
from cpod.errors import Unavailable
from cpod.runtime.leases import Lease
from cpod.runtime.unlock import PolicyLocked, Unlocker
from cpod.runtime.write_set import WriteSet

T = TypeVar("T")

RETRIES = 4


async def index_for_lease(lease: Lease, catalog: ThreadedCatalog, unlocker: Unlocker) -> BlindIndex:
    policy_id = lease.manifest.policy_id
    if lease.index_key is None:
        if (kek := await unlocker.unlocked_kek(lease)) is None:
            raise PolicyLocked(lease.manifest.policy)
        stored = await catalog.read(search.wrapped_index_key, lease.kek.id)
        if stored is None:
            fresh = IndexKey.generate().wrap(kek)
            stored = await catalog.write(search.add_index_key, policy_id, lease.kek.id, fresh)
        try:
            lease.index_key = IndexKey.unwrap(kek, stored)
        except InvalidWrap:
            raise Unavailable("A search key is damaged. Restore the catalog from a backup.") from None
    return BlindIndex(policy_id, lease.kek.id, lease.index_key)


class RetryingCatalog(ThreadedCatalog):
    """When a shared commit fails because a key changed, each part of it is brought up to date and retried."""

    def __init__(self, catalog: Catalog, current_index: Callable[[str], Awaitable[BlindIndex]]) -> None:
        super().__init__(catalog)
        self._current_index = current_index

    def write_batched(self, adder: RowWriter[T], rows: Sequence[T]) -> asyncio.Future[None]:
        first = super().write_batched(adder, rows)
        return asyncio.ensure_future(self._see_through(first, adder, rows)) if rows else first

    async def _see_through(
        self, attempt: asyncio.Future[None], adder: RowWriter[T], rows: Sequence[T]
    ) -> None:
        for _ in range(RETRIES):
            with suppress(KeyChanged):
                return await attempt
            for deposit in (row for row in rows if isinstance(row, WriteSet)):
                for old in list(deposit.entries):
                    deposit.move_to_index(old, await self._current_index(old.policy_id))
            attempt = super().write_batched(adder, rows)
        return await attempt
