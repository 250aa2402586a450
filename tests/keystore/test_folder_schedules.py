import itertools
import os
import shutil
from contextlib import nullcontext

import pytest

from cpod_keystore.protocol.formats import DestructionSchedule, Receipt
from cpod_keystore.protocol.statements import MalformedDocument, public_hex, time_of
from cpod_keystore.protocol.store import StoreError
from cpod_keystore.schedules import check_successor
from tests.support.stocked import DEPLOYMENT, KEY, START, STRANGER, Stocked, term


@pytest.fixture
def one(tmp_path):
    return Stocked(tmp_path / "one")


class Crash(BaseException):
    pass


def crashes(monkeypatch, step, work):
    """Runs `work`, and cuts it short at its sync of that number if it has so many."""
    countdown = iter(range(step))

    def sync(_):
        if next(countdown, None) is None:
            raise Crash

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        try:
            work()
        except Crash:
            return True
    return False


def test_every_generation_of_that_policy_alone_goes_at_the_deadline(one):
    one.set(term(1, 100))
    second, other = one.put(one.next_generation()), one.put(one.next_generation("ef" * 32, "other"))
    one.elapsed = 99.9
    assert "fragment" in one.store.acquire(KEY, "holder", 5)
    one.elapsed = 100
    one.store.enforce()
    assert [file.stem for file in one.folder.rglob("*.fragment")] == [other.key_id]
    one.elapsed = 0
    for manifest in (one.manifest, second):
        receipt = Receipt.from_dict(one.store.acquire(manifest.key_id, "holder", 5)["receipt"])
        assert receipt.order == term(1, 100) and receipt.attests(manifest, public_hex(DEPLOYMENT))
    one.elapsed = 100
    with pytest.raises(StoreError, match="takes no new key"):
        one.put(one.next_generation("01" * 32))


@pytest.mark.parametrize("destroy_in", [None, 500])
def test_a_later_schedule_lifts_the_deadline_and_the_earlier_cannot_be_replayed(one, destroy_in):
    one.set(term(1, 100))
    for _ in range(2):
        one.set(term(2, destroy_in))
    for refused in (term(1, 100), term(2, 50)):
        with pytest.raises(StoreError, match="sequence 2"):
            one.set(refused)
    one.elapsed = 499
    assert one.holding() == "held"
    assert one.store.terms(["p", "unknown"]) == [term(2, destroy_in).to_dict()]
    one.elapsed = 500
    assert one.holding() == ("destroyed" if destroy_in else "held")


@pytest.mark.parametrize(
    ("previous", "schedule", "allow_past", "cause"),
    [
        (None, term(1, None), False, None),
        (None, term(1, 101), False, None),
        (None, term(1, 100), False, "already past"),
        (None, term(1, 100), True, None),
        (term(1, 50), term(2, 50), False, None),
        (term(1, 50), term(2, 60), False, "already past"),
        (term(2, 200), term(2, 300), True, "sequence 2"),
        (term(2, 200), term(1, None), False, "sequence 2"),
    ],
)
def test_which_schedule_may_follow_which(previous, schedule, allow_past, cause):
    with pytest.raises(StoreError, match=cause) if cause else nullcontext():
        check_successor(previous, schedule, time_of(START + 100), allow_past=allow_past)


def test_a_past_date_a_strangers_schedule_and_a_date_that_does_not_exist_are_refused(one):
    one.elapsed = 100
    for refused, cause in [
        (term(1, 100), "already past"),
        (term(1, 200).signed(STRANGER), "not signed"),
        (term(1, 200).model_copy(update={"destroy_at": "2040-02-30T00:00:00Z"}), "malformed"),
    ]:
        with pytest.raises(StoreError, match=cause):
            one.set(refused)
    one.elapsed = 1e9
    assert one.holding() == "held"
    with pytest.raises(MalformedDocument, match="needs a reason"):
        DestructionSchedule.from_dict(term(1, 200).to_dict() | {"reason": None})


@pytest.mark.parametrize("issued_in", [99, 100])
def test_a_missed_cancellation_saves_nothing_but_admits_a_repair_if_it_was_in_time(one, issued_in):
    one.set(term(1, 100))
    one.elapsed = 200
    with pytest.raises(StoreError, match="too late"):
        one.set(term(2, None, issued_in))
    assert one.store.terms(["p"]) == [term(1, 100).to_dict()]
    if issued_in < 100:
        assert one.holding(one.put(one.next_generation()).key_id) == "held"
        assert one.store.terms(["p"]) == [term(2, None, issued_in).to_dict()]
    else:
        with pytest.raises(StoreError, match="takes no new key"):
            one.put(one.next_generation())
    with pytest.raises(StoreError, match="never taken back"):
        one.put(one.manifest)


def test_a_policy_outlives_a_rotation_and_nothing_reopens_a_revocation(one):
    one.destroy(one.order.model_copy(update={"reason": "rotation"}).signed(DEPLOYMENT))
    one.put(one.next_generation())
    one.destroy()
    with pytest.raises(StoreError, match="too late"):
        one.set(term(9, None))
    with pytest.raises(StoreError, match="takes no new key"):
        one.put(one.next_generation("ef" * 32))


def test_a_receipt_needs_a_schedule_of_that_policy_that_was_due(one):
    one.set(term(1, 100))
    one.elapsed = 100
    receipt = Receipt.from_dict(one.store.inspect(KEY)["receipt"])
    for change in (
        {"destroyed_at": time_of(START + 99)},
        {"order": term(1, None)},
        {"order": term(1, 100, policy_id="other")},
        {"order": term(1, 100).signed(STRANGER)},
    ):
        assert not one.signed_by_store(receipt.model_copy(update=change)).attests(
            one.manifest, public_hex(DEPLOYMENT)
        )
    assert one.signed_by_store(receipt).attests(one.manifest, public_hex(DEPLOYMENT))


def test_a_crash_at_any_sync_of_an_expiry_is_finished_by_the_next_call(tmp_path, monkeypatch):
    for step in itertools.count():
        one = Stocked(tmp_path / f"store{step}")
        one.set(term(1, 100))
        one.elapsed = 100
        if not crashes(monkeypatch, step, one.store.enforce):
            break
        assert one.holding() == "destroyed" and one.copies() == []
    assert step >= 12


def test_after_a_crash_in_an_extension_the_store_obeys_the_schedule_that_it_reports(tmp_path, monkeypatch):
    obeyed = set()
    for step in itertools.count():
        one = Stocked(tmp_path / f"store{step}")
        one.set(term(1, 100))
        if not crashes(monkeypatch, step, lambda one=one: one.set(term(2, 200))):
            break
        sequence = one.store.terms(["p"])[0]["sequence"]
        obeyed.add(sequence)
        for one.elapsed in (100, 200):
            assert one.holding() == ("destroyed" if one.elapsed >= 100 * sequence else "held")
    assert obeyed == {1, 2}


def test_a_due_key_that_cannot_be_destroyed_is_withheld_while_others_are_served(one):
    other = one.put(one.next_generation(policy_id="other"))
    one.set(term(1, 100))
    (record,) = (one.folder / "policies").iterdir()
    intact = record.read_bytes()
    record.write_bytes(b"junk")
    one.elapsed = 100
    for call in (one.store.enforce, lambda: one.store.acquire(KEY, "holder", 5)):
        with pytest.raises(StoreError, match="destroyed"):
            call()
    assert list(one.store.renew([KEY, other.key_id], "holder", 5)["leased"]) == [other.key_id]
    record.write_bytes(intact)
    assert one.holding() == "destroyed"


def test_lost_deadlines_are_an_outage(one):
    shutil.rmtree(one.folder / "deadlines")
    with pytest.raises(StoreError, match="cannot be used"):
        one.store.acquire(KEY, "holder", 5)
