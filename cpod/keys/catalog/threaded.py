"""The catalog as the event loop uses it: work runs in threads, and concurrent writes share one commit."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from sqlalchemy import Connection

from cpod.keys.catalog.database import Catalog

P = ParamSpec("P")
T = TypeVar("T")
Adder = Callable[[Connection, Sequence[T]], None]


class _Addition(NamedTuple):
    adder: Adder[Any]
    rows: Sequence[Any]
    done: asyncio.Future[None]


class ThreadedCatalog:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._readers = ThreadPoolExecutor(4, "catalog-read")
        self._writer = ThreadPoolExecutor(1, "catalog-write")
        self._waiting: list[_Addition] = []
        self._flusher: asyncio.Task[None] | None = None

    async def read(
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        def run() -> T:
            with self._catalog.read() as db:
                return query(db, *args, **kwargs)

        return await asyncio.get_running_loop().run_in_executor(self._readers, run)

    async def write(
        self, change: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        def run() -> T:
            with self._catalog.write() as db:
                return change(db, *args, **kwargs)

        return await asyncio.get_running_loop().run_in_executor(self._writer, run)

    def add(self, adder: Adder[T], rows: Sequence[T]) -> asyncio.Future[None]:
        """Done once `adder` has stored the rows durably, in one transaction with others that were waiting."""
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if not rows:
            done.set_result(None)
            return done
        self._waiting.append(_Addition(adder, rows, done))
        if self._flusher is None or self._flusher.done():
            self._flusher = asyncio.create_task(self._flush())
        return done

    async def close(self) -> None:
        if self._flusher:
            await self._flusher
        self._readers.shutdown()
        self._writer.shutdown()

    async def _flush(self) -> None:
        while self._waiting:
            batch, self._waiting = self._waiting, []
            failure = None
            try:
                await self.write(_add_all, batch)
            except Exception as error:
                failure = error
            for addition in batch:
                if addition.done.cancelled():
                    continue
                if failure:
                    addition.done.set_exception(failure)
                else:
                    addition.done.set_result(None)


def _add_all(db: Connection, batch: Sequence[_Addition]) -> None:
    rows_by_adder: defaultdict[Adder[Any], list[Any]] = defaultdict(list)
    for addition in batch:
        rows_by_adder[addition.adder] += addition.rows
    for adder, rows in rows_by_adder.items():
        adder(db, rows)
