import asyncio
import threading
from contextlib import closing

import pytest

from cpod.admin.init import init_home
from cpod.catalog import epochs, tables
from cpod.config import Config
from cpod.errors import Unavailable
from cpod.home import Home
from cpod.runtime.leases import KekLeases
from cpod.runtime.manager import KeyManager
from tests.support.vault import Vault


def test_a_lost_acknowledgement_is_sent_again_before_anything_is_served(tmp_path, monkeypatch):
    def busy(*_):
        raise Unavailable("busy")

    async def scenario():
        async with KeyManager(Home.open(tmp_path / "home")) as keys:
            old = await keys.snapshot()
            with monkeypatch.context() as patch:
                patch.setattr(epochs, "acknowledge_epoch", busy)
                epoch = await keys.catalog.write(epochs.publish_epoch)
                for attempt in (keys.follow, keys.snapshot):
                    with pytest.raises(Unavailable):
                        await attempt()
            assert not keys.is_current(old)
            assert (await keys.snapshot()).epoch == epoch
            assert (
                await keys.catalog.read(lambda db: db.execute(tables.proxies.select()).one().epoch) == epoch
            )

    init_home(tmp_path / "home", Config(upstream="http://127.0.0.1:1"))
    asyncio.run(scenario())


def test_a_slow_request_to_end_a_lease_cannot_end_the_next_one(tmp_path, monkeypatch):
    async def scenario(vault):
        manifest, go_on, drop = vault.add_policy("billing"), threading.Event(), vault.cluster.drop_leases
        monkeypatch.setattr(vault.cluster, "drop_leases", lambda *given: go_on.wait(10) and drop(*given))
        leases = KekLeases(vault.cluster, "0" * 16, 60, lambda _: None)
        leases.keep_only({manifest.key_id})
        await leases.get(manifest)
        leases.keep_only(set())
        leases.keep_only({manifest.key_id})
        again = asyncio.create_task(leases.get(manifest))
        await asyncio.wait([again], timeout=0.3)
        go_on.set()
        assert leases.is_live(await again)
        await asyncio.sleep(0.2)
        assert vault.cluster.lease_remaining(manifest, [place.store for place in manifest.placements]) > 0
        await leases.close()

    with closing(Vault(tmp_path / "home")) as vault:
        asyncio.run(scenario(vault))
