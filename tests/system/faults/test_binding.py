"""A create whose reply comes back from Salesforce while the catalog is down."""

import asyncio
from types import SimpleNamespace

import pytest

from cpod.errors import Unavailable
from cpod.proxy.protect import pipeline
from cpod.proxy.protect.pipeline import ProtectionResult, bind_saved_records
from cpod.runtime.encrypt import RecordKey


class Catalog:
    def __init__(self):
        self.is_down, self.tries, self.bound = True, 0, []

    async def write_batched(self, _, bindings):
        self.tries += 1
        if self.is_down:
            raise Unavailable("down")
        self.bound += [(binding.key_ref, binding.record_id) for binding in bindings]


@pytest.fixture
def catalog(monkeypatch):
    monkeypatch.setattr(pipeline, "_BIND_DELAYS", [0.001 for _ in pipeline._BIND_DELAYS])
    return Catalog()


def reply_to_a_create(catalog):
    key = RecordKey(SimpleNamespace(row=SimpleNamespace(id="policy")), "contact", None, b"key")
    write = SimpleNamespace(find_saved_id=lambda reply: reply["id"])
    keys = SimpleNamespace(catalog=catalog)
    return asyncio.create_task(
        bind_saved_records(ProtectionResult(unbound=[(write, key)]), {"id": "003000000000001"}, keys)
    )


async def test_the_reply_waits_for_the_catalog(catalog):
    reply = reply_to_a_create(catalog)
    while catalog.tries < 20 and not reply.done():
        await asyncio.sleep(0.001)
    assert not reply.done()
    catalog.is_down = False
    await reply
    assert catalog.bound == [("key", "003000000000001")]


async def test_after_a_long_outage_the_reply_goes_out_and_the_key_is_bound_later(catalog, monkeypatch):
    monkeypatch.setattr(pipeline, "_BIND_TIMEOUT", 0.01)
    await reply_to_a_create(catalog)
    assert catalog.bound == []
    catalog.is_down = False
    await asyncio.gather(*pipeline._binding)
    assert catalog.bound == [("key", "003000000000001")]
