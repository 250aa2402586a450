import asyncio
import threading

import pytest

from cpod.catalog import Catalog
from cpod.catalog.aio import ThreadedCatalog
from cpod.errors import Unavailable


@pytest.fixture
def catalog(tmp_path):
    with Catalog.create(f"sqlite:///{tmp_path}/c.db") as made:
        yield made


def test_a_batched_read_never_gets_the_answer_of_a_read_that_began_before_it(catalog):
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
