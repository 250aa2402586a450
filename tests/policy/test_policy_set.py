"""Which policy governs a field of a record, and which policies conflict."""

from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.ids import long_id
from cpod.policy import Conflict, Policy, PolicySet


def policy(name, fields=("Card__c",), **when):
    return Policy.model_validate(
        {"policy": name, "objects": {"Bill__c": {"when": when, "fields": list(fields)}}}
    )


def governing_policy(policies, **values):
    rule = policies.governing("bill__c", "card__c", values)
    return rule and rule.policy


def test_names_of_objects_and_fields_are_lower_case():
    policies = PolicySet([policy("a", Account__c="x"), policy("b", ["SSN__c"], Region__c="eu")])
    assert policies.objects == {"bill__c"}
    assert policies.field_names == policies.fields_of("bill__c") == {"card__c", "ssn__c"}
    assert policies.selectors("bill__c") == {"account__c", "region__c"}
    assert [rule.field for rule in policies.rules_for("bill__c", "ssn__c")] == ["SSN__c"]
    assert not policies.fields_of("lead") and not policies.selectors("lead")
    assert policies.governing("lead", "email", {}) is None


def test_a_field_is_encrypted_unless_every_policy_forbids_it():
    forbidden = [{"Card__c": {"forbid": True}}, {"CVV__c": {"forbid": True}}]
    policies = PolicySet([policy("a", forbidden, A="x"), policy("b", ["Card__c"], A="y")])
    for is_encrypted in (policies.is_encrypted, policies.is_sealed):
        assert [is_encrypted("bill__c", name) for name in ("card__c", "cvv__c", "name")] == [
            True,
            False,
            False,
        ]


def test_ids_match_in_either_length_but_keep_their_case():
    upper, lower = "001000000000ABC", "001000000000abc"
    policies = PolicySet([policy("upper", A=upper), policy("lower", A=long_id(lower))])
    assert (
        governing_policy(policies, a=long_id(upper).lower()) == governing_policy(policies, a=upper) == "upper"
    )
    assert governing_policy(policies, a=lower) == "lower"
    assert governing_policy(policies, a="001000000000Abc") is None


def test_text_ignores_case_even_at_the_length_of_an_id():
    policies = PolicySet([policy("a", A=["EnterpriseCloud", "True"]), policy("rest")])
    assert governing_policy(policies, a=" enterprisecloud") == governing_policy(policies, a="true") == "a"
    assert governing_policy(policies, a=None) == governing_policy(policies, a="other") == "rest"


def test_an_ended_policy_governs_until_a_live_one_names_its_records():
    ended = [policy("old", A=["x", "y"]), policy("older", A="x"), policy("old-rest")]
    names = {each.name for each in ended}
    assert governing_policy(PolicySet(ended, names), a="z") == "old-rest"
    policies = PolicySet([*ended, policy("new", A="x"), policy("rest")], names)
    assert [governing_policy(policies, a=value) for value in "xyz"] == ["new", "old", "rest"]


def test_one_policy_cannot_protect_what_another_tests():
    with pytest.raises(Conflict, match="cannot itself be protected"):
        PolicySet([policy("a", Region__c="eu"), policy("b", ["REGION__c"])])


def test_a_thousand_customers_share_an_object():
    policies = PolicySet(policy(f"c{n}", A=f"001{n:012}", R="eu") for n in range(1000))
    assert all(governing_policy(policies, a=f"001{n:012}AAA", r="EU") == f"c{n}" for n in range(1000))


@settings(derandomize=True, deadline=None)
@given(
    st.lists(
        st.dictionaries(st.sampled_from("abc"), st.lists(st.sampled_from("xyz"), min_size=1)), max_size=4
    )
)
def test_the_index_agrees_with_trying_every_policy_on_every_record(whens):
    policies = [policy(str(index), **when) for index, when in enumerate(whens)]
    fallbacks = [str(index) for index, when in enumerate(whens) if not when]
    records = [dict(zip("abc", values, strict=True)) for values in product("wxyz", repeat=3)]
    matches = [
        [str(index) for index, when in enumerate(whens) if when and all(record[f] in when[f] for f in when)]
        for record in records
    ]
    if len(fallbacks) > 1 or any(len(found) > 1 for found in matches):
        with pytest.raises(Conflict):
            PolicySet(policies)
    else:
        policy_set = PolicySet(policies)
        assert [governing_policy(policy_set, **r) for r in records] == [
            (m or fallbacks or [None])[0] for m in matches
        ]


def test_rules_are_of_one_kind_unless_they_treat_values_differently():
    settings = [{}] * 5 + [{"search": True}, {"mask": "last4"}, {"when_deleted": "gone"}, {"forbid": True}]
    many = [
        Policy.model_validate(
            {"policy": f"p{n}", "objects": {"Bill__c": {"when": {"A": f"v{n}"}, "fields": {"Card__c": each}}}}
        )
        for n, each in enumerate(settings)
    ]
    kinds = PolicySet(many, ended={"p0"}).kinds_of_rule("bill__c", "card__c")
    assert [rule.policy for rule in kinds] == ["p0", "p4", "p5", "p6", "p7", "p8"]
