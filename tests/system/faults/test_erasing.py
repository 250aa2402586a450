from cpod.catalog import Catalog, erasures
from cpod.catalog.epochs import publish_epoch
from tests.support.erasure import OBJECT, World, quick_keys, record


def test_a_held_value_reads_as_deleted_before_the_proxy_has_polled_for_its_erasure(tmp_path, monkeypatch):
    with quick_keys():
        world = World(tmp_path)
    monkeypatch.setattr("cpod.runtime.manager._POLL_SECONDS", 60)

    async def erase_and_read(keys):
        await world.put(keys, {record(1): "held"})
        with Catalog.open(world.home.catalog_url) as catalog, catalog.write() as db:
            erasures.erase_records(db, OBJECT, [record(1)])
            publish_epoch(db)
        return await world.get(keys)

    assert world.run(erase_and_read) == {record(1): None}
