import asyncio
import threading

import pytest

from cpod.catalog import Catalog, tables
from cpod.catalog.aio import ThreadedCatalog
from cpod.catalog.database import add_rows
from cpod.errors import Unavailable
from tests.support.postgres import shared_server


@pytest.fixture
def catalog(request, tmp_path):
    is_sqlite = getattr(request, "param", "sqlite") == "sqlite"
    with Catalog.create(f"sqlite:///{tmp_path}/c.db" if is_sqlite else shared_server().database()) as made:
        yield made


def test_a_look_up_never_gets_the_answer_of_a_read_that_began_before_it(catalog):
    begun, may_end = threading.Event(), threading.Event()

    def query(db, wanted):
        begun.set()
        assert may_end.wait(60)
        if "bad" in wanted:
            raise Unavailable("Gone.")
        return wanted

    async def scenario():
        threaded = ThreadedCatalog(catalog)
        first = threaded.read_batched(query, {"bad"})
        await asyncio.to_thread(begun.wait, 60)
        given_up, *later = [threaded.read_batched(query, {name}) for name in "abc"]
        given_up.cancel()
        may_end.set()
        with pytest.raises(Unavailable):
            await first
        assert await asyncio.gather(*later) == [{"a", "b", "c"}] * 2
        await threaded.close()

    asyncio.run(scenario())


@pytest.mark.parametrize("catalog", ["sqlite", "postgres"], indirect=True)
def test_adding_rows_skips_and_counts_alike_on_both_engines(catalog):
    rows = [("k1", "r", "p", "o", True), ("k2", "r", "p", "o", True), ("k3", "r", "p", "o", None)]
    with catalog.write() as db:
        assert [add_rows(db, tables.bindings, some) for some in ([], rows[:1], rows)] == [0, 1, 1]
    with catalog.read() as db:
        assert sorted(map(tuple, db.execute(tables.bindings.select()))) == [rows[0], rows[2]]
