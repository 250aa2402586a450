"""Who can unlock a sealed policy, and how that changes."""

import asyncio
from unittest import mock

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin import approve, sync_recipients, upkeep
from cpod.admin.approvals.queue import ApprovalNeeded
from cpod.admin.erasure import erase as erasure
from cpod.admin.generations import place_generation, record_generation
from cpod.admin.rotation import relabel, rotate
from cpod.auth import recipients
from cpod.auth.recipients import NotARecipient, Recipient, UnwrappedAccessKey
from cpod.catalog import deferred, records, rotations, sealed
from cpod.catalog.policies import get_policy, list_policies
from cpod.catalog.rotations import Rotation
from cpod.catalog.tables import keks, pages
from cpod.crypto.access import AccessKey, public_key_hex
from cpod.crypto.kek import Kek, LockedKek
from cpod.crypto.pages import unwrap_tree
from cpod.errors import CpodError, Refusal, Unavailable
from cpod.runtime.data_keys import DataKeyCache
from cpod.runtime.unlock import PolicyLocked
from cpod.stores.cluster import KeyDestroyed, KeyRetired, StoreCluster
from tests.support.admin import run_admin
from tests.support.erasure import Crash, World, quick_keys, record
from tests.support.sealed import SEALED, SealedWorld, editing, forge_access

VALUES = {record(1): "held in the catalog", record(2): "in place"}
UNSEALED = "access: {sealed: false, read: anyone}\n"
THIEF = X25519PrivateKey.generate()
THIEF_AS_RECIPIENT = Recipient(kind="token", name="thief", public_key=public_key_hex(THIEF))


@pytest.fixture(autouse=True)
def _quick_keys():
    with quick_keys():
        yield


@pytest.fixture
def world(tmp_path):
    world = SealedWorld(tmp_path)
    world.write(VALUES)
    return world


def acquire(world, manifest):
    with StoreCluster.open(world.home) as cluster:
        return cluster.acquire(manifest, "test", 0.01)


def test_a_policy_sealed_from_the_start_never_has_an_unlocked_key(world):
    manifest = world.manifest()
    assert (manifest.generation, world.holders()) == (1, ["ann", "bob"])
    assert isinstance(acquire(world, manifest), LockedKek)
    assert world.read_as(world.ann) == VALUES
    with editing(world.home) as (db, cluster):
        (row, *_) = db.execute(pages.select()).all()
        kek = recipients.acquire_unlocked(db, cluster, manifest, world.ann, ("test", 0.01))
        assert unwrap_tree(kek, row.id.encode(), row.wrapped).leaf(0)
        for key in (None, THIEF):
            with pytest.raises(NotARecipient):
                recipients.acquire_unlocked(db, cluster, manifest, key, ("test", 0.01))


def test_sealing_needs_an_operator(tmp_path):
    plain = World(tmp_path)
    with pytest.raises(CpodError, match="cpod operator add"):
        plain.apply("---\npolicy: q\nobjects: {C__c: {fields: [D__c]}}\n" + SEALED)
    assert [row.name for row in plain.ask(list_policies)] == ["p"]


def test_only_confirmed_tokens_that_satisfy_the_rules_are_recipients(world):
    reader, declined, writer = world.token("reader"), world.token("declined"), world.token("writer", "forms")
    assert not world.unlocks(reader)
    (result,) = world.sync(lambda question: "token reader" in question)
    assert not result.is_complete

    async def in_one_proxy(keys):
        return [await world.unlock(keys, key) for key in (reader, declined, writer, None, reader)]

    assert world.run(in_one_proxy) == [True, False, False, False, True]


def test_a_cold_proxy_writes_and_takes_nothing_for_deleted_or_damaged(world):
    world.write({record(1): "updated", record(3): "Updated", record(4): "erased"})
    with pytest.raises(PolicyLocked):
        world.read()
    with pytest.raises(PolicyLocked):
        world.search("updated")
    world.erase(4)
    found = world.as_holder(world.ann, lambda keys: world.find(keys, "UPDATED"))
    assert found == {record(1), record(3)}
    assert not world.ask(deferred.has_entries, world.manifest().policy_id)
    assert world.as_holder(world.ann, lambda keys: world.find(keys, "erased")) == set()


def test_erasure_takes_every_key_of_a_record_and_waits_for_an_operator(world):
    world.write({record(2): "updated from a cold start"})
    assert world.erase(2).keys == 2
    world.approve()
    (pending,) = run_admin(world.home, approve.list_pending_requests)
    assert "waits for an operator" in run_admin(world.home, approve.carry_out, pending).error
    assert run_admin(world.home, upkeep.run_upkeep).waiting
    assert world.manifest().generation == 1
    assert "cpod approve" in run_admin(world.home, erasure.run_due_rotations, world.ann)[0].error
    world.approve()
    (outcome,) = run_admin(world.home, erasure.run_due_rotations)  # Past the switch it needs no recipient.
    assert (outcome.error, outcome.erased) == (None, 1)
    assert world.read_as(world.ann) == VALUES | {record(2): None}
    assert world.as_holder(world.ann, lambda keys: world.find(keys, VALUES[record(1)])) == {record(1)}


def test_removing_a_recipient_rotates_and_the_old_key_waits_for_approval(world):
    leaving, staying, later = world.token("leaving"), world.token("staying"), world.token("later")
    world.sync()
    first = world.manifest()
    world.revoke_token("leaving")
    (result,) = world.sync()
    assert "0 of 2 approvals" in result.rotation.error
    assert world.manifest().access_key not in (None, first.access_key)
    assert (world.unlocks(leaving), world.read_as(staying)) == (False, VALUES)
    assert world.rotate().manifest.generation == 2
    assert acquire(world, first).id == first.key_id

    world.revoke_token("later")  # Its rotation must not be forgotten behind the one that waits.
    world.sync()
    assert not world.unlocks(later)
    world.approve()
    assert world.sync()[0].rotation.manifest.generation == 3
    with pytest.raises(KeyRetired):
        acquire(world, first)
    assert (world.holders(), world.read_as(staying)) == (["ann", "bob", "staying"], VALUES)


def test_a_reader_is_carried_across_a_rotation(world):
    async def work(keys):
        await asyncio.to_thread(world.rotate)
        return await world.get(keys)

    assert world.as_holder(world.ann, work) == VALUES


def test_a_rotation_cut_short_takes_in_later_changes_of_recipients(world):
    leaving = world.token("leaving")
    world.sync()
    with mock.patch.object(relabel.Relabeller, "copy", side_effect=Crash), pytest.raises(Crash):
        world.rotate()
    world.revoke_token("leaving")
    joining = world.token("joining")
    world.sync()
    assert world.manifest().generation == 2
    assert (world.unlocks(leaving), world.read_as(joining)) == (False, VALUES)
    (status,) = run_admin(world.home, sync_recipients.list_sealed_policies)
    assert status.pending_actions == []


def test_a_policy_is_sealed_later_and_unsealed_again(tmp_path):
    world = SealedWorld(tmp_path, access="")
    world.write(VALUES)
    reader = world.token("reader")
    world.apply(SEALED)
    world.sync()
    with pytest.raises(PolicyLocked):
        world.read()
    assert world.read_as(reader) == VALUES
    world.approve()
    assert world.rotate().error is None
    world.write({record(3): "waits"})

    with pytest.raises(ApprovalNeeded):
        world.apply(UNSEALED)
    world.approve()
    world.apply(UNSEALED)
    world.sync()
    assert world.manifest().access_key is None
    assert (world.read(), world.search("waits")) == (VALUES | {record(3): "waits"}, {record(3)})


def test_a_planted_token_gains_nothing_at_a_rotation(world):
    planted = world.token("planted")
    world.rotate()
    assert (world.manifest().generation, world.unlocks(planted)) == (2, False)


def test_widened_rules_close_the_policy_until_an_operator_agrees(world):
    reader, other = world.token("reader"), world.token("other", "forms")
    world.sync()
    forge_access(world.home, "p", sealed=True, read=[{"role": ["billing", "forms"]}])
    questions = []
    world.sync(questions.append)
    assert len(questions) == 1
    assert "[role 'billing' or 'forms'] read, in place of [role 'billing']" in questions[0]
    world.rotate()
    assert (world.unlocks(reader), world.unlocks(other)) == (False, False)
    world.sync()
    assert (world.unlocks(reader), world.unlocks(other)) == (True, True)


def test_an_edited_document_does_not_unseal(world):
    forge_access(world.home, "p", sealed=False)
    assert "0 of 2 approvals" in world.sync()[0].error
    assert world.rotate().manifest.access_key


@pytest.mark.parametrize("kind", ["operator", "token"])
def test_a_recipient_added_to_the_list_stops_everything(world, kind):
    key_id = world.manifest().key_id
    with editing(world.home) as (db, _):
        listed = recipients.read_unverified_list(db, key_id)
        grant = listed.grants[0].model_copy(
            update={"holder": THIEF_AS_RECIPIENT.model_copy(update={"kind": kind})}
        )
        sealed.put_recipient_list(
            db, key_id, listed.model_copy(update={"grants": (*listed.grants, grant)}).to_json()
        )
    assert not world.unlocks(THIEF)
    with pytest.raises(NotARecipient, match="was edited"):
        world.rotate()
    assert "was edited" in world.sync()[0].error
    assert world.manifest().generation == 1


@pytest.mark.parametrize("is_locked", [True, False])
def test_a_planted_half_rotation_gets_no_pages(world, is_locked):
    old, access, kek = world.manifest(), AccessKey.generate(), Kek.generate()
    with editing(world.home) as (db, cluster):
        row, listed = get_policy(db, "p"), recipients.read_unverified_list(db, old.key_id)
        bait = place_generation(cluster, row, [old], 3, 5, kek.locked_by(access.public) if is_locked else kek)
        record_generation(db, bait, is_current=False)
        UnwrappedAccessKey.for_new_generation(
            access, bait, listed.rules, [*listed.recipients, THIEF_AS_RECIPIENT]
        ).save(db, bait)
        rotations.add_rotation(db, Rotation(bait.key_id, row.id, old.key_id, 1))
    assert world.rotate().manifest.generation == 3
    assert not world.ask(lambda db: db.execute(pages.select().where(pages.c.key_id == bait.key_id)).all())
    assert (world.unlocks(THIEF), world.read_as(world.ann)) == (False, VALUES)


@pytest.mark.parametrize("has_own_key", [True, False])
def test_an_edited_manifest_gets_nothing_from_a_warm_proxy(world, has_own_key):
    real, access = world.manifest(), AccessKey.generate()

    def edit():
        with editing(world.home) as (db, cluster):
            changed = real.model_copy(update={"access_key": access.public if has_own_key else None})
            forged, listed = cluster.identity.sign(changed), recipients.read_unverified_list(db, real.key_id)
            db.execute(keks.update().values(manifest=forged.to_json()))
            UnwrappedAccessKey.for_new_generation(
                access, forged, listed.rules, [*listed.recipients, THIEF_AS_RECIPIENT]
            ).save(db, forged)

    async def work(keys):
        assert await world.get(keys) == VALUES
        await asyncio.to_thread(edit)
        if has_own_key:
            assert not await world.unlock(keys, THIEF)
        with pytest.raises((PolicyLocked, Unavailable)):
            await world.get(keys)

    world.as_holder(world.ann, work)
    with pytest.raises(CpodError, match=r"does not fit|another key"):
        world.rotate()


def test_a_write_that_races_its_records_erasure_may_be_tried_again(tmp_path):
    plain = World(tmp_path)
    plain.write(VALUES)
    stale = plain.ask(records.current_keys, [record(2)])
    plain.erase(2)
    with (
        mock.patch.object(records, "current_keys", return_value=stale),
        pytest.raises(Unavailable, match="erased during this write"),
    ):
        plain.write({record(2): "late"})


def test_a_rotation_tells_the_new_keys_stores_the_expiry_before_it_switches(tmp_path):
    plain = World(tmp_path)
    plain.apply("expires: 2099-01-01\n")
    plain.apply("expires: 2099-01-01\nkey: {fragments: {k: 4, n: 7}}")
    with mock.patch.object(relabel.Relabeller, "finish", side_effect=Crash), pytest.raises(Crash):
        run_admin(plain.home, rotate.rotate_key, "p")
    with StoreCluster.open(plain.home) as cluster:
        (by_store,) = cluster.schedules_by_policy([plain.ask(get_policy, "p").id]).values()
    assert [schedule.reason for schedule in by_store.values()] == ["expiry"] * 7


def test_a_write_that_races_its_policys_destruction_is_refused(tmp_path):
    plain = World(tmp_path)
    with (
        mock.patch.object(DataKeyCache, "allocate_keys", side_effect=KeyDestroyed("gone")),
        pytest.raises(Refusal, match="has been revoked"),
    ):
        plain.write(VALUES)
