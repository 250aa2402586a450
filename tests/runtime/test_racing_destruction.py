from unittest import mock

import pytest

from cpod.catalog.records import KeyChanged
from cpod.runtime import encrypt
from cpod.stores.cluster import KeyDestroyed
from tests.support.erasure import World, record


def test_a_client_is_told_to_try_again_if_the_key_is_destroyed_before_a_commit_is_repeated(tmp_path):
    world = World(tmp_path)

    async def write(keys):
        def fail_and_destroy(*_):
            keys.data_keys.leases.get = mock.AsyncMock(side_effect=KeyDestroyed("gone"))
            raise KeyChanged

        with mock.patch.object(encrypt, "store_write_sets", fail_and_destroy):
            await world.put(keys, {record(1): "value"})

    with pytest.raises(KeyChanged):
        world.run(write)
