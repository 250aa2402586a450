"""Which key each value gets, in what form it goes up, and when a write is refused."""

import math

import pytest

from cpod.catalog.policies import PolicyState
from cpod.catalog.rewrite_jobs import RecordLock
from cpod.crypto.tokens import EMAIL_SUFFIX
from cpod.errors import Refusal
from cpod.proxy.protect.authorize import check_clears_and_moves
from cpod.proxy.protect.encryption_plan import plan_encryption
from cpod.proxy.protect.write_target import RecordStatus
from cpod.state.permissions import UNRESTRICTED, Permissions
from tests.proxy.protect.support import (
    BY_REGION,
    ID,
    ONE_POLICY,
    OTHER_ID,
    create,
    snapshot_of,
    targets_of,
    update,
    upsert,
)

NOT_FOUND = RecordStatus.NOT_FOUND
CARDS, REGIONS = snapshot_of(ONE_POLICY), snapshot_of(*BY_REGION)
IN_EAST = {"id": ID, "region__c": "east", "number__c": "token", "serial__c": None}
MASK = "****1111"


def plan(snapshot, *writes, permissions=UNRESTRICTED):
    return plan_encryption(targets_of(snapshot, *writes), snapshot, permissions)


def refusal_of(snapshot, *writes, permissions=UNRESTRICTED):
    try:
        check_clears_and_moves(targets_of(snapshot, *writes), snapshot.policies, permissions)
        plan(snapshot, *writes, permissions=permissions)
    except Refusal as refusal:
        return refusal.code
    return None


@pytest.mark.parametrize(
    ("write", "answer", "is_new", "may_overwrite"),
    [
        (create(), RecordStatus.NOT_LOOKED_UP, True, False),
        (update(), RecordStatus.NOT_LOOKED_UP, False, True),
        (update(), {"id": ID}, False, True),
        (update(), NOT_FOUND, True, True),
        (upsert("Legacy__c", "1"), {"id": ID}, False, True),
        (upsert("Legacy__c", "1"), NOT_FOUND, True, False),
    ],
)
def test_whether_a_write_may_meet_stored_values(write, answer, is_new, may_overwrite):
    [target] = targets_of(CARDS, (write, answer))
    assert (target.is_new, target.may_overwrite) == (is_new, may_overwrite)


@pytest.mark.parametrize(
    ("field", "text", "max_token_length", "suffix", "is_valid", "is_indexed"),
    [
        ("Number__c", "4111", 40, b"", True, False),
        ("Number__c", "4" * 41, math.inf, b"", False, False),
        ("Serial__c", "s", 40, b"", True, True),
        ("Email__c", "a@example.com", 0, EMAIL_SUFFIX, True, True),
        ("Email__c", "no address", 0, b"", False, True),
        ("Email__c", "a" * 80 + "@example.com", math.inf, EMAIL_SUFFIX, False, True),
    ],
)
def test_a_token_is_invalid_in_the_same_way_as_its_value(
    field, text, max_token_length, suffix, is_valid, is_indexed
):
    [slot] = plan(CARDS, create(**{field: text})).slots
    assert (slot.value.max_token_length, slot.value.suffix) == (max_token_length, suffix)
    assert (slot.is_valid, slot.value.is_indexed) == (is_valid, is_indexed)


BY_SERIAL = upsert("Serial__c", "S1")
BY_LEGACY_ID = upsert("Legacy__c", "L1", Number__c="1")


@pytest.mark.parametrize(
    ("writes", "record_ids"),
    [
        ([create(Number__c="1", Serial__c="2")], [None]),
        ([create(Number__c="1"), create(Number__c="1")], [None, None]),
        ([update(Number__c="1"), update(Serial__c="2")], [ID]),
        ([update(Number__c="1"), update(OTHER_ID, Number__c="1")], [ID, OTHER_ID]),
        ([update(Number__c="1"), (BY_LEGACY_ID, {"id": ID})], [ID, None]),
        ([(BY_LEGACY_ID, {"id": ID})], [None]),
        ([(BY_LEGACY_ID, NOT_FOUND), (upsert("Legacy__c", "l1", Number__c="2"), NOT_FOUND)], [None]),
        ([(BY_LEGACY_ID, NOT_FOUND), (upsert("Legacy__c", "L2", Number__c="2"), NOT_FOUND)], [None, None]),
        ([create(Serial__c="s1"), (BY_SERIAL, NOT_FOUND)], [None]),
        ([update(Serial__c="s1"), (BY_SERIAL, NOT_FOUND)], [ID, None]),
        ([create(Serial__c="s2"), (BY_SERIAL, NOT_FOUND)], [None, None]),
    ],
)
def test_writes_to_one_record_share_a_key_which_is_its_own_only_if_they_name_its_id(writes, record_ids):
    keys = dict.fromkeys(slot.value.key for slot in plan(CARDS, *writes).slots)
    assert [key.record_id for key in keys] == record_ids


def test_an_upserts_key_goes_up_as_the_token_that_its_record_has():
    [slot] = plan(CARDS, (BY_SERIAL, {"id": ID, "serial__c": "stored"})).slots
    assert slot.token == "stored"
    first, second = plan(CARDS, create(Serial__c="s1"), (BY_SERIAL, NOT_FOUND)).slots
    first.value.token = "earlier"
    assert second.token == "earlier"


@pytest.mark.parametrize(
    ("write", "encrypted", "left_out"),
    [
        (update(Number__c=None), [], []),
        (update(Number__c=MASK, Serial__c="s"), ["s"], [MASK]),
        (update(Serial__c="[Restricted]"), [], ["[Restricted]"]),
        (update(Serial__c=MASK), [MASK], []),
        (create(Number__c=MASK), [MASK], []),
        ((update(Number__c=MASK), NOT_FOUND), [], [MASK]),
        ((upsert("Legacy__c", "1", Number__c=MASK), NOT_FOUND), [MASK], []),
        ((upsert("Serial__c", "[restricted]"), {"id": ID, "serial__c": "t"}), ["[restricted]"], []),
    ],
)
def test_a_marker_is_left_out_only_where_it_could_replace_a_value(write, encrypted, left_out):
    result = plan(CARDS, write)
    assert [slot.value.text for slot in result.slots] == encrypted
    assert [field_value.text for _, field_value in result.markers] == left_out


@pytest.mark.parametrize(
    ("write", "policy"),
    [
        (create(Number__c="1", Region__c="west"), "west"),
        ((update(Number__c="1"), IN_EAST), "east"),
        ((update(Number__c="1", Region__c="west"), IN_EAST), "west"),
    ],
)
def test_a_value_goes_under_the_policy_of_the_record_as_written(write, policy):
    [slot] = plan(REGIONS, write).slots
    assert slot.value.key.policy.row.name == policy


def with_east(state):
    return snapshot_of(*BY_REGION, states={"east": state})


LOCKED = snapshot_of(ONE_POLICY, record_locks=[RecordLock(frozenset({ID}), 2**62)])
MOVE_TO_WEST = (update(Number__c="1", Region__c="west"), IN_EAST)


@pytest.mark.parametrize(
    ("snapshot", "writes", "code"),
    [
        (CARDS, [create(Pin__c="1")], "CPOD_FORBIDDEN_FIELD"),
        (CARDS, [create(Pin__c=None)], None),
        (REGIONS, [create(Number__c="1", Region__c="north")], "CPOD_NO_POLICY"),
        (REGIONS, [update(Number__c="1")], "CPOD_NO_POLICY"),
        (REGIONS, [(update(Region__c="west"), IN_EAST)], "CPOD_POLICY_CHANGE"),
        (REGIONS, [(update(Region__c="west"), IN_EAST | {"number__c": None})], None),
        (REGIONS, [(update(Region__c="west", Number__c=MASK), IN_EAST)], "CPOD_POLICY_CHANGE"),
        (
            REGIONS,
            [
                create(Serial__c="s1", Region__c="east"),
                (upsert("Serial__c", "s1", Region__c="west"), NOT_FOUND),
            ],
            "CPOD_POLICY_CHANGE",
        ),
        (with_east(PolicyState.SUSPENDED), [create(Number__c="1", Region__c="west")], None),
        (
            with_east(PolicyState.SUSPENDED),
            [create(Number__c="1", Region__c="east")],
            "CPOD_POLICY_SUSPENDED",
        ),
        (with_east(PolicyState.SUSPENDED), [(update(Number__c=None), IN_EAST)], "CPOD_POLICY_SUSPENDED"),
        (with_east(PolicyState.SUSPENDED), [MOVE_TO_WEST], "CPOD_POLICY_SUSPENDED"),
        (with_east(PolicyState.DESTROYED), [(update(Number__c="1"), IN_EAST)], "CPOD_POLICY_DESTROYED"),
        (with_east(PolicyState.DESTROYED), [(update(Number__c=None), IN_EAST)], None),
        (LOCKED, [update(Number__c=None)], "UNABLE_TO_LOCK_ROW"),
        (LOCKED, [update(Legacy__c="1")], None),
        (LOCKED, [update(OTHER_ID, Number__c="1")], None),
    ],
)
def test_refusals_by_the_state_of_the_record_and_its_policy(snapshot, writes, code):
    assert refusal_of(snapshot, *writes) == code


READ_ONLY, HIDDEN = Permissions(read_only={"east"}), Permissions(hidden={"east"})


@pytest.mark.parametrize(
    ("permissions", "write", "is_denied"),
    [
        (READ_ONLY, create(Number__c="1", Region__c="east"), True),
        (READ_ONLY, create(Number__c="1", Region__c="west"), False),
        (READ_ONLY, (update(Number__c=MASK), IN_EAST), False),
        (READ_ONLY, (update(Number__c=None), IN_EAST), True),
        (READ_ONLY, (update(Serial__c=None), IN_EAST), False),
        (READ_ONLY, (update(Number__c=None), NOT_FOUND), True),
        (READ_ONLY, MOVE_TO_WEST, True),
        (HIDDEN, create(Serial__c="1", Region__c="east"), False),
        (HIDDEN, (upsert("Serial__c", "1", Region__c="east"), NOT_FOUND), True),
        (HIDDEN, (upsert("Serial__c", "1", Region__c="west"), NOT_FOUND), False),
    ],
)
def test_refusals_by_the_callers_permissions(permissions, write, is_denied):
    assert refusal_of(REGIONS, write, permissions=permissions) == (
        "CPOD_ACCESS_DENIED" if is_denied else None
    )
