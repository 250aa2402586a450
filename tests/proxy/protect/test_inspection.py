"""What is found in a write, and which writes are refused before their values could reach Salesforce."""

import pytest

from cpod.errors import Refusal
from tests.proxy.protect.support import ONE_POLICY, create, inspect, snapshot_of, update, upsert

CARDS = snapshot_of(ONE_POLICY)


@pytest.mark.parametrize(
    ("write", "values", "upsert_key"),
    [
        (create(Legacy__c="1"), [], None),
        (create(number__C=" 41 ", Legacy__c="1"), [("number__C", "41", True)], None),
        (create(Email__c="A@Example.com"), [("Email__c", "a@example.com", True)], None),
        (update(Number__c=""), [("Number__c", None, True)], None),
        (upsert("Legacy__c", "1", Number__c="41"), [("Number__c", "41", True)], None),
        (upsert("Serial__c", "s"), [("Serial__c", "s", False)], 0),
        (upsert("Serial__c", "s", Serial__c="s"), [("Serial__c", "s", True)], 0),
        (upsert("Serial__c", "s", Serial__c="t"), [("Serial__c", "t", True), ("Serial__c", "s", False)], 1),
    ],
)
def test_the_protected_values_of_a_write(write, values, upsert_key):
    [found] = inspect(CARDS, write).writes
    assert [(each.name, each.text, each.is_in_body) for each in found.field_values] == values
    assert found.upsert_key is (None if upsert_key is None else found.field_values[upsert_key])


@pytest.mark.parametrize(
    ("write", "linked_by"),
    [
        (create("Undescribed__c", Note__c="x"), []),
        (create("Payment__c", Note__c="x"), []),
        (create("Payment__c", Card__r={"Legacy__c": "1"}), []),
        (create("Payment__c", Card__r={"Serial__c": None}), []),
        (create("Payment__c", Card__r={"Serial__c": "s"}), ["s"]),
        (create("Payment__c", Card__r={"attributes": {"type": "Card__c"}, "Serial__c": "s"}), ["s"]),
    ],
)
def test_of_another_objects_write_only_links_by_a_protected_value_are_kept(write, linked_by):
    parts = inspect(CARDS, write)
    assert (parts.writes, [lookup.text for lookup in parts.lookups]) == ([], linked_by)


@pytest.mark.parametrize(
    ("write", "code"),
    [
        (create(Numbr__c="41"), "INVALID_FIELD"),
        (create(Copy__c="41"), "INVALID_FIELD_FOR_INSERT_UPDATE"),
        (create("Payment__c", Number__c="41"), "INVALID_FIELD"),
        (create("Undescribed__c", Number__c="41"), "NOT_FOUND"),
        (update("a02000000000001", Number__c="41"), "MALFORMED_ID"),
        (upsert("Number__c", "41"), "CPOD_UNSUPPORTED_LOOKUP"),
        (upsert("Seral__c", "s"), "NOT_FOUND"),
        (upsert("Serial__c", " "), "MISSING_ARGUMENT"),
        (create("Payment__c", Card__r={"Number__c": "41"}), "CPOD_UNSUPPORTED_LOOKUP"),
        (create("Payment__c", Card__r={"Serial__c": "s", "Legacy__c": "1"}), "CPOD_UNSUPPORTED_LOOKUP"),
        (create("Payment__c", Card__r=[{"Serial__c": "s"}]), "CPOD_UNSUPPORTED_LOOKUP"),
        (create("Payment__c", Card__r={"records": {"Serial__c": "s"}}), "CPOD_UNSUPPORTED_LOOKUP"),
        (create("Payment__c", Card__r={"Seral__c": "s"}), "INVALID_FIELD"),
    ],
)
def test_a_write_that_could_leak_a_value_is_refused(write, code):
    with pytest.raises(Refusal) as raised:
        inspect(CARDS, write)
    assert raised.value.code == code
