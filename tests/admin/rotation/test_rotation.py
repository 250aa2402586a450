"""Rotation and erasure, down to the keys."""

import asyncio
import itertools
import sqlite3
import threading
from contextlib import closing
from unittest import mock

import pytest

from cpod.admin.backup import archive
from cpod.admin.erasure import erase as erasure
from cpod.admin.rotation import relabel, retire
from cpod.audit import log as audit_log
from cpod.catalog import claims, rotation_rows
from cpod.catalog.policies import get_policy, update_policy
from cpod.crypto.kek import Kek
from cpod.errors import CpodError, Unavailable
from cpod.proof.erasures import Erasure
from cpod.runtime.encrypt import ClaimConflict, ClaimOptions, RecordKey, ValueToEncrypt, encrypt_values
from cpod_keystore.protocol.formats import Order
from tests.support.admin import run_admin
from tests.support.erasure import OBJECT, ORIGIN, Crash, World, at_each_step, crashing_at, quick_keys, record

VALUES = {record(n): text for n, text in enumerate(["same", "same", "same", "only", "kept", "same"])}
AFTER = VALUES | {record(0): None, record(3): None}


@pytest.fixture
def world(tmp_path):
    with quick_keys():
        made = World(tmp_path)
        made.write(VALUES)
        yield made


def erasures(world):
    return list(world.ask(lambda db: audit_log.entries(db, get_policy(db, "p").id, Erasure)).values())


def assert_erased(world, expected):
    assert world.read() == expected
    assert world.search("same") == {key for key, text in expected.items() if text == "same"}
    recovered, confirmed = world.attack(["same", "only"])
    assert recovered == {pair for pair in expected.items() if pair[1]}
    assert confirmed == {"same": list(expected.values()).count("same"), "only": 0}
    assert not world.ask(erasure.is_due)


@pytest.mark.parametrize("settings", ["", "key: {keys_per_wrap: 1}"])
def test_every_old_catalog_token_and_live_key_recovers_all_but_the_erased(world, settings):
    world.apply(settings)
    world.write({record(3): "earlier"})
    world.write({record(3): "only"})
    world.copy_catalog()
    result = world.erase(0, 3)
    assert world.read() == AFTER
    assert world.search("only") == set()
    assert list(world.ask(erasure.count_pending_erasures).values()) == [2]
    recovered, confirmed = world.attack(["only"])
    assert {(record(3), "earlier"), *VALUES.items()} == recovered, "until the rotation, the attack works"
    assert confirmed == {"only": 1}

    with at_each_step(world.copy_catalog):
        (outcome,) = run_admin(world.home, erasure.run_due_rotations)
    assert (outcome.error, outcome.erased, outcome.manifest.generation) == (None, 2, 2)
    assert_erased(world, AFTER)
    (statement,) = erasures(world)
    assert statement.covers(record(3), result.salts[record(3)])
    assert not statement.covers(record(4), result.salts[record(3)])
    assert record(3) not in statement.to_json()


@pytest.mark.timeout(600)
def test_a_crash_at_any_step_loses_nothing_and_the_next_run_finishes(world, tmp_path):
    world.copy_catalog()
    world.erase(0, 3)
    for step in itertools.count():
        (tmp_path / str(step)).mkdir()
        with quick_keys():
            Kek.generate()  # The first is the policy's own.
            twin = World(tmp_path / str(step), like=world)
            try:
                with crashing_at(step):
                    twin.rotate()
                break
            except Crash:
                twin.copy_catalog()
            assert twin.read() == AFTER
            twin.write({record(7): "same"})
            assert [outcome.error for outcome in run_admin(twin.home, erasure.run_due_rotations)] in (
                [None],
                [],
            )
            assert_erased(twin, AFTER | {record(7): "same"})
            assert [len(statement.commitments) for statement in erasures(twin)] == [2]
            assert len(twin.live_keks()) == 1
    assert step > 12


def test_a_proxy_that_has_not_polled_works_through_every_step(world, monkeypatch):
    """At each step a proxy writes, reads and searches with the snapshot that it had before."""
    for module in (rotation_rows, relabel):
        monkeypatch.setattr(module, "LABELS_PER_COMMIT", 2)
        monkeypatch.setattr(module, "LATE_LABELS_PER_COMMIT", 2)
    monkeypatch.setattr(relabel, "_LABELS_PER_SORT", 4)
    monkeypatch.setattr(relabel, "_CATCH_UPS", 1)
    monkeypatch.setattr("cpod.runtime.manager._POLL_SECONDS", 3600)
    monkeypatch.setattr("cpod.admin.rotation.rotate.wait_for_proxies", lambda *_: None)
    world.erase(0, 3)
    expected, numbers = dict(AFTER), itertools.count(10)

    async def traffic(keys):
        if (number := next(numbers)) % 2:
            keys.data_keys.open_pages.close()
        expected[record(number)] = "same"
        await world.put(keys, {record(number): "same"})
        assert await world.get(keys) == expected
        assert await world.find(keys, "same") == {key for key, text in expected.items() if text == "same"}

    async def scenario(keys):
        loop = asyncio.get_running_loop()

        def act():
            if threading.current_thread().name.startswith("asyncio"):
                asyncio.run_coroutine_threadsafe(traffic(keys), loop).result()

        with at_each_step(act):
            return await asyncio.to_thread(world.rotate)

    assert world.run(scenario).error is None
    assert_erased(world, expected)


def test_a_claim_made_across_the_switch_still_excludes_others(world, monkeypatch):
    monkeypatch.setattr("cpod.runtime.manager._POLL_SECONDS", 3600)
    monkeypatch.setattr("cpod.admin.rotation.rotate.wait_for_proxies", lambda *_: None)
    monkeypatch.setattr("cpod.admin.rotation.retire.destroy_generations", lambda *_: [])

    async def claim(keys, number, text):
        snapshot = await keys.snapshot()
        key = RecordKey(snapshot.by_name["p"], OBJECT, record(number))
        return await encrypt_values(
            keys,
            snapshot,
            [ValueToEncrypt(key, ORIGIN, text, 255, is_indexed=True, claimed_as=text)],
            ClaimOptions(60),
        )

    async def scenario(keys):
        await claim(keys, 1, "before")
        await asyncio.to_thread(world.rotate)
        (claimed,) = await claim(keys, 1, "across")
        assert claimed.label in await keys.catalog.read(claims.find_claims, [claimed.label])
        for text in ("before", "across"):
            with pytest.raises(ClaimConflict):
                await claim(keys, 2, text)

    world.run(scenario)


def test_an_erasure_asked_for_halfway_gets_a_rotation_of_its_own(world):
    world.erase(0)
    with pytest.raises(Crash), mock.patch.object(retire, "retire_old_keys", side_effect=Crash):
        world.rotate()
    world.copy_catalog()
    (outcome,) = world.erase(3, now=True).rotations
    assert (outcome.erased, outcome.manifest.generation) == (2, 3)
    assert_erased(world, AFTER)


def test_a_key_bound_after_the_erasure_is_erased_and_a_later_write_is_not(world):
    async def scenario(keys):
        late = await world.put(keys, {record(8): "only"}, bound=False)
        assert (await asyncio.to_thread(world.erase, 8, 0, 3)).unknown == [record(8)]
        await asyncio.to_thread(world.bind, late)
        await keys.follow()
        assert await world.get(keys) == AFTER | {record(8): None}
        await world.put(keys, {record(0): "new"})

    world.run(scenario)
    world.rotate()
    assert_erased(world, AFTER | {record(8): None, record(0): "new"})
    assert world.erase(0, 3).already_erased == [record(3)]
    assert world.read()[record(0)] is None


def test_with_one_key_per_wrap_an_old_catalog_is_an_outage_and_the_new_backup_works(tmp_path):
    world = World(tmp_path)
    world.apply("key: {keys_per_wrap: 1}")
    world.write(VALUES)
    old = world.copy_catalog()
    outcome = world.erase(0, 3, now=True).rotations[0]
    assert "keys_per_wrap" in outcome.why_backups_die[0]
    assert world.ask(lambda db: db.exec_driver_sql("SELECT count(*), count(slots) FROM pages").one()) == (
        6,
        0,
    )
    world.put_back(old)
    with pytest.raises(Unavailable):
        world.rotate()
    with pytest.raises(Unavailable):
        world.read()
    archive.unpack_backup(world.home, outcome.backup, f"sqlite:///{world.folder}/new.db")
    world.put_back(world.folder / "new.db")
    assert world.read() == AFTER
    assert run_admin(world.home, erasure.run_due_rotations)[0].error is None
    assert_erased(world, AFTER)


def test_keys_of_a_history_that_a_restore_dropped_are_destroyed(world):
    start = world.copy_catalog()
    with pytest.raises(Crash), crashing_at(5):
        world.rotate()
    halfway = world.copy_catalog()
    assert len(world.live_keks()) == 2
    world.put_back(start)
    world.erase(0, 3, now=True)
    assert_erased(world, AFTER)
    assert len(world.live_keks()) == 1
    world.put_back(halfway)
    assert world.rotate().error is None
    assert_erased(world, AFTER)


def test_new_settings_and_a_lost_fragment(world):
    next((world.home.path / "fragments" / "store-2").rglob("*.fragment")).unlink()
    world.apply("key: {fragments: {k: 2, n: 3}, algorithm: rsa-3072+ml-kem-768}")
    outcome = world.rotate()
    key = outcome.manifest
    assert (outcome.error, key.k, key.n, key.algorithm) == (None, 2, 3, "rsa-3072+ml-kem-768")
    assert world.read() == VALUES


def test_the_old_key_outlives_a_failed_backup_or_a_damaged_page(world):
    world.apply("key: {keys_per_wrap: 1}")
    world.write({record(8): "flat"})
    world.apply()
    world.home.config.backups.write_text("in the way")
    (outcome,) = world.erase(0, 3, now=True).rotations
    assert outcome.error
    assert len(world.live_keks()) == 2
    assert not world.ask(lambda db: audit_log.entries(db, get_policy(db, "p").id, Order))
    world.home.config.backups.unlink()
    assert world.rotate().erased == 2

    good = world.copy_catalog()
    with closing(sqlite3.connect(world.home.catalog_file)) as db, db:
        db.execute("UPDATE pages SET wrapped = zeroblob(600)")
    with pytest.raises(CpodError, match="is damaged"):
        world.rotate()
    world.put_back(good)
    assert world.read() == AFTER | {record(8): "flat"}
    assert len(world.live_keks()) == 1


def test_a_revocation_stops_a_rotation_before_its_switch(world, monkeypatch):
    copy = relabel.Relabeller.copy

    def revoke_meanwhile(self):
        copy(self)
        with self._catalog.write() as db:
            update_policy(db, get_policy(db, "p").id, state="revoking")

    before = world.ask(get_policy, "p").key_id
    monkeypatch.setattr(relabel.Relabeller, "copy", revoke_meanwhile)
    with pytest.raises(CpodError, match="revoked"):
        world.rotate()
    assert world.ask(get_policy, "p").key_id == before
    assert not world.ask(erasure.is_due)
