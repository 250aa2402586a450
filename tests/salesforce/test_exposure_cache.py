import gc
import weakref

import pytest

from cpod.salesforce import exposure_cache
from cpod.salesforce.exposure_cache import cached_protected_sources
from cpod.salesforce.schema import SchemaNeeded
from tests.support.soql_org import Covered, Org, schema


@pytest.fixture
def bill():
    return schema("Bill__c", "", parents={"Payer__r": "Payer__c"}, formulas={"Copy__c": "Payer__r.Alias__c"})


def test_a_field_is_traced_once(bill, monkeypatch):
    covered, org = Covered("Payer__c.Alias__c"), Org(bill, schema("Payer__c", "Alias__c"))
    first = cached_protected_sources(bill, "copy__c", covered, org)
    monkeypatch.delattr(exposure_cache, "protected_sources")
    assert cached_protected_sources(bill, "copy__c", covered, org) == first == {("payer__c", "alias__c")}


def test_new_policies_are_obeyed_and_old_ones_let_go(bill):
    org, covered = Org(bill, schema("Payer__c", "Alias__c SSN__c")), Covered("Payer__c.SSN__c")
    assert not cached_protected_sources(bill, "copy__c", covered, org)
    covered = Covered("Payer__c.Alias__c")
    assert cached_protected_sources(bill, "copy__c", covered, org)
    old, covered = weakref.ref(covered), None
    gc.collect()
    assert old() is None


@pytest.mark.parametrize("before", [[], [schema("Payer__c", "Alias__c SSN__c")]])
def test_a_new_describe_of_another_object_is_obeyed(bill, before):
    covered = Covered("Payer__c.SSN__c")
    assert not cached_protected_sources(bill, "copy__c", covered, Org(bill, *before))
    after = schema("Payer__c", "SSN__c", formulas={"Alias__c": "SSN__c"})
    assert cached_protected_sources(bill, "copy__c", covered, Org(bill, after)) == {("payer__c", "ssn__c")}


def test_a_describe_that_has_expired_is_asked_for_again(bill):
    class Forgetful:
        def get(self, object_name):
            raise SchemaNeeded(object_name)

    covered = Covered("Payer__c.SSN__c")
    cached_protected_sources(bill, "copy__c", covered, Org(bill))
    with pytest.raises(SchemaNeeded):
        cached_protected_sources(bill, "copy__c", covered, Forgetful())
