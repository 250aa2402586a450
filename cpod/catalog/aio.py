"""The catalog as the event loop uses it: work runs in threads, and concurrent callers share a commit."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import Connection

from cpod.catalog.database import Catalog

P = ParamSpec("P")
T = TypeVar("T")
RowWriter = Callable[[Connection, Sequence[T]], None]


class _Batches:
    """Lets callers share work. A run takes all who are waiting, so it begins after each of them asked."""

    def __init__(self, work: Callable[[list[Any]], Awaitable[Any]]) -> None:
        self._work = work
        self._waiting: list[tuple[Any, asyncio.Future[Any]]] = []
        self.runner: asyncio.Task[None] | None = None

    def join(self, item: object) -> asyncio.Future[Any]:
        done = asyncio.get_running_loop().create_future()
        self._waiting.append((item, done))
        if self.runner is None or self.runner.done():
            self.runner = asyncio.create_task(self._run())
        return done

    async def _run(self) -> None:
        while self._waiting:
            batch, self._waiting = self._waiting, []
            result, failure = None, None
            try:
                result = await self._work([item for item, _ in batch])
            except Exception as error:
                failure = error
            for _, done in batch:
                if done.cancelled():
                    continue
                if failure:
                    done.set_exception(failure)
                else:
                    done.set_result(result)


class ThreadedCatalog:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._readers = ThreadPoolExecutor(4, "catalog-read")
        self._writer = ThreadPoolExecutor(1, "catalog-write")
        self._additions = _Batches(lambda batch: self.write(_add_all, batch))
        self._look_ups: dict[object, _Batches] = {}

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

    def read_batched(self, query: Callable[[Connection, set[str]], T], wanted: Set[str]) -> asyncio.Future[T]:
        """One read for all who are waiting, so the answer also covers what the others wanted."""
        if query not in self._look_ups:
            self._look_ups[query] = _Batches(lambda batch: self.read(query, set().union(*batch)))
        return self._look_ups[query].join(wanted)

    def write_batched(self, adder: RowWriter[T], rows: Sequence[T]) -> asyncio.Future[None]:
        """Done once `adder` has stored the rows durably, in one transaction with others that were waiting."""
        if rows:
            return self._additions.join((adder, rows))
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        done.set_result(None)
        return done

    async def close(self) -> None:
        for batches in (self._additions, *self._look_ups.values()):
            if batches.runner:
                await batches.runner
        self._readers.shutdown()
        self._writer.shutdown()


def _add_all(db: Connection, batch: Sequence[tuple[RowWriter[Any], Sequence[Any]]]) -> None:
    rows_by_adder: defaultdict[RowWriter[Any], list[Any]] = defaultdict(list)
    for adder, rows in batch:
        rows_by_adder[adder] += rows
    for adder, rows in rows_by_adder.items():
        adder(db, rows)
