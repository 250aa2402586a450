"""The runs of generations that a store signs for, and the archive of the keys that they cover."""

import hashlib
import itertools
import os
import random
import shutil
from unittest import mock

import pytest

from cpod_keystore.fragment_files import FragmentFiles
from cpod_keystore.protocol.formats import LeasesEnded, Order, Receipt
from cpod_keystore.protocol.statements import time_of
from cpod_keystore.protocol.store import StoreError
from cpod_keystore.witness import Witness
from tests.support.stocked import DEPLOYMENT, FRAGMENT, KEY, START, Stocked


class Rotating(Stocked):
    """A store, and the generations of one policy by number."""

    def __init__(self, folder):
        super().__init__(folder)
        self.keys = {1: self.manifest}

    def child_of(self, parent, name="", **changes):
        key_id = hashlib.sha256(f"{parent.key_id}{name}".encode()).hexdigest()
        follows = {"generation": parent.generation + 1, "previous": parent.digest(), "key_id": key_id}
        return parent.model_copy(update=follows | changes).signed(DEPLOYMENT)

    def grow(self, count=1, **changes):
        for _ in range(count):
            key = self.put(self.child_of(self.keys[len(self.keys)], **changes))
            self.keys[key.generation] = key

    def retire(self, *keys):
        for key in (self.keys.get(each, each) for each in keys):
            order = Order(
                policy_id="p", reason="rotation", manifests=(key.digest(),), ordered_at=time_of(START)
            )
            receipt = self.store.destroy(key.to_dict(), order.signed(DEPLOYMENT).to_dict())
        return receipt

    def first(self, number):
        """Where the span begins that the store signs for a generation."""
        ended = LeasesEnded.from_dict(self.store.leases_ended(self.keys[number].key_id))
        assert ended.attests(self.keys[number])
        assert ended.span.previous == self.keys[ended.span.first].previous
        return ended.span.first

    def path(self, number, suffix):
        return self.folder / "keys" / f"{self.keys[number].key_id}.{suffix}"

    def listed(self):
        return {each["manifest"]["generation"]: each["is_gone"] for each in self.store.recent_keys(["p"])}


@pytest.fixture(autouse=True)
def knows_topics():
    with mock.patch.object(Witness, "keeps_chains", return_value=True) as keeps_chains:
        yield keeps_chains


@pytest.fixture
def one(tmp_path):
    return Rotating(tmp_path / "store")


def test_one_statement_covers_every_generation_so_far(one, knows_topics):
    one.grow(4)
    one.retire(1, 2, 3, 4)
    span = LeasesEnded.from_dict(one.store.leases_ended(one.keys[4].key_id)).span
    assert span.to_dict() == {"first": 1, "previous": None, "media": ["file"], "approved": False}
    assert one.listed() == {4: True, 5: False}
    assert {file.stem for file in one.file.parent.iterdir()} == {one.keys[4].key_id, one.keys[5].key_id}
    knows_topics.return_value = False
    assert one.store.leases_ended(one.keys[4].key_id)["type"] == "cpod/leases-ended/v1"


def test_an_archived_key_is_answered_for_as_before(one):
    one.grow()
    receipt = one.retire(1)
    one.retire(2)
    assert one.first(2) == 1 and one.listed() == {2: True}
    assert one.store.inspect(KEY) == {"holding": "destroyed", "receipt": receipt}
    assert one.store.challenge(one.manifest.to_dict(), "nonce")["holding"] == "destroyed"
    assert one.store.find_generation("p", 1) == [one.manifest.to_dict()]
    assert sorted(each["generation"] for each in one.store.manifests(["p"])) == [1, 2]
    assert one.retire(1) == receipt and one.first(1) == 1
    assert not list(one.file.parent.glob(f"{KEY}.*"))
    with pytest.raises(StoreError, match="never taken back"):
        one.store.put(one.manifest.to_dict(), FRAGMENT.hex())


@pytest.mark.parametrize("with_manifest", [False, True])
def test_an_archived_keys_fragment_that_is_put_back_is_never_served(one, with_manifest):
    one.store.renew([KEY], "holder", 0.001)
    one.store.release([KEY], "holder")
    one.grow()
    receipt = one.retire(2, 1)
    one.first(2)
    one.file.write_bytes(one.sealed)
    if with_manifest:
        one.path(1, "manifest").write_text(one.manifest.to_json())
    assert one.store.acquire(KEY, "holder", 5) == {"receipt": receipt}
    assert one.store.renew([KEY], "holder", 5) == {"leased": {}, "receipts": {KEY: receipt}}
    assert one.store.challenge(one.manifest.to_dict(), "nonce")["holding"] == "held"
    assert one.listed() == {1: False, 2: True}
    assert one.retire(1) == receipt and one.copies() == []


def test_a_span_stops_at_a_lease_and_grows_when_that_ends(one):
    one.grow(2)
    one.store.acquire(one.keys[2].key_id, "holder", 60)
    one.retire(1, 2, 3)
    assert one.first(3) == 3
    one.store.release([one.keys[2].key_id], "holder")
    assert one.first(3) == 1
    holders = one.store.leases_ended(one.keys[2].key_id)["holders"]
    assert holders == [{"holder": "holder", "ended": "released"}]


def test_a_span_never_covers_a_lost_fragment(one):
    one.grow(3)
    one.path(2, "fragment").unlink()
    with pytest.raises(StoreError, match="missing or damaged"):
        one.retire(2)
    one.retire(1, 3, 4)
    assert (one.first(4), one.first(1)) == (3, 1)


def test_a_forks_receipt_does_not_stand_for_the_generation_with_its_number(one):
    one.grow(2)
    fork = one.put(one.child_of(one.keys[1], "fork"))
    one.retire(1, fork, 3)
    assert one.store.leases_ended(fork.key_id)["span"]["first"] == 1
    assert one.first(3) == 3
    one.retire(2)
    assert one.first(3) == 1


@pytest.mark.parametrize("what", ["algorithm", "k", "zone", "store"])
def test_a_span_begins_anew_when_the_keys_change(one, what):
    (own,) = one.manifest.placements
    other = own.model_copy(update={"store": "two", "public_key": "12" * 32, "index": 2})
    one.grow(n=2, placements=(own, other))
    changes = {
        "algorithm": {"algorithm": "rsa-3072+ml-kem-768"},
        "k": {"k": 2},
        "zone": {"placements": (own, other.model_copy(update={"zone": "far"}))},
        "store": {"placements": (own, other.model_copy(update={"public_key": "34" * 32}))},
    }
    one.grow(2, **changes[what])
    one.retire(1, 2, 3, 4)
    assert [one.first(number) for number in (4, 2, 1)] == [3, 2, 1]


@pytest.mark.parametrize("seed", range(3))
def test_the_span_is_the_longest_whatever_the_order_of_destruction(one, seed):
    chance, destroyed = random.Random(seed), set()
    one.grow(9)
    for number in chance.sample(sorted(one.keys), 10):
        one.retire(number)
        destroyed.add(number)
        for asked in chance.choices(sorted(destroyed), k=2):
            assert one.first(asked) == max({*range(asked)} - destroyed) + 1
    assert one.first(10) == 1 and one.listed() == {10: True}


def test_an_old_copy_of_the_folder_signs_only_for_what_it_has_seen(one, tmp_path):
    one.grow()
    one.retire(1)
    shutil.copytree(one.folder, tmp_path / "copy")
    one.grow()
    one.retire(2, 3)
    assert one.first(3) == 1
    shutil.rmtree(one.folder)
    (tmp_path / "copy").rename(one.folder)
    one.grow()
    one.retire(4)
    assert one.first(4) == 4 and one.listed() == {1: True, 2: False, 4: True}


def test_a_store_without_its_archive_keeps_its_span(one):
    one.grow(3)
    one.retire(1, 2, 3)
    one.first(3)
    (one.folder / "archive.sqlite").unlink()
    one.retire(4)
    assert one.first(4) == 1 and one.holding() == "missing"


def test_a_damaged_archive_is_an_outage(one):
    one.grow(2)
    one.retire(1, 2)
    one.first(2)
    (one.folder / "archive.sqlite").write_bytes(b"x" * 4096)
    with pytest.raises(StoreError, match=r"archive\.sqlite"):
        one.store.acquire(KEY, "holder", 5)


def test_a_damaged_span_is_worked_out_again(one):
    one.grow(3)
    one.retire(2, 3)
    one.first(3)
    file = one.path(3, "span")
    file.write_text(file.read_text().replace('"first":2', '"first":1'))
    one.retire(4)
    assert one.first(4) == 2


def test_a_lost_manifest_is_mended_by_the_order(one):
    receipt = Receipt.from_dict(one.retire(1))
    one.path(1, "manifest").unlink()
    with pytest.raises(StoreError, match="manifest is lost"):
        one.first(1)
    assert one.retire(1) == receipt.to_dict() and one.first(1) == 1


def test_archiving_that_is_cut_short_loses_nothing(tmp_path):
    class Crash(BaseException):
        pass

    original, unlink = Rotating(tmp_path / "original"), os.unlink
    original.grow(2)
    receipts = [original.retire(number) for number in (1, 2, 3)]
    for step in itertools.count():
        one = Rotating(tmp_path / f"store{step}")
        shutil.copytree(original.folder, one.folder, dirs_exist_ok=True)
        one.file.unlink()
        one.keys, countdown = original.keys, iter(range(step))

        def crash(path, countdown=countdown):
            if next(countdown, None) is None:
                raise Crash
            unlink(path)

        try:
            with mock.patch.object(os, "unlink", crash):
                one.first(3)
            break
        except Crash:
            pass
        assert [one.store.inspect(key.key_id)["receipt"] for key in one.keys.values()] == receipts
        assert one.first(3) == 1 and one.listed() == {3: True}
    assert step >= 8


def test_signing_reads_as_few_keys_after_thirty_generations_as_after_three(one):
    def count_reads():
        one.retire(len(one.keys))
        read = FragmentFiles._destroyed_key
        with mock.patch.object(FragmentFiles, "_destroyed_key", autospec=True, side_effect=read) as spy:
            assert one.first(len(one.keys)) == 1
        one.grow()
        return spy.call_count, len(list(one.file.parent.iterdir()))

    counts = [count_reads() for _ in range(30)]
    assert counts[29] == counts[2]
