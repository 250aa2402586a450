import pytest

from cpod.errors import CpodError
from cpod.files.yamlfile import InvalidValue
from cpod.policy import Policy, parse_policies
from cpod.policy.authorization import CallerIdentity, client_token_may_read, may_read, may_write
from cpod.policy.changes import plan_update


def policy(access=None, customer="acme/emea"):
    text = f"policy: p\ncustomer: {customer}\nobjects: {{Contact: {{fields: [Email]}}}}\n"
    [parsed] = parse_policies(text + (f"access: {access}\n" if access else ""), "p.yaml")
    assert Policy.from_json(parsed.to_json()).model_dump() == parsed.model_dump()
    return parsed


@pytest.mark.parametrize(
    ("rules", "identity", "allowed"),
    [
        ("anyone", CallerIdentity(), True),
        ("[]", CallerIdentity("ann"), False),
        ("[{username: Ann}]", CallerIdentity("aNN"), True),
        ("[{username: ann}]", CallerIdentity("bob", attributes={"username": "ann"}), False),
        ("[{user_id: 005000000000abc}]", CallerIdentity(user_id="005000000000abcAAA"), True),
        ("[{user_id: 005000000000abc}]", CallerIdentity(user_id="005000000000ABC"), False),
        ("[{profile: Support}]", CallerIdentity("ann"), False),
        ("[{role: a, region: eu}]", CallerIdentity(attributes={"role": "a"}), False),
        ("[{role: b}, {role: [c, a]}]", CallerIdentity(attributes={"role": "a", "more": "x"}), True),
        ("anyone", CallerIdentity(customer="acme"), True),
        ("anyone", CallerIdentity(customer="acm"), False),
        ("anyone", CallerIdentity(customer="acme/emea/uk"), False),
    ],
)
def test_matching(rules, identity, allowed):
    assert may_read(policy(f"{{read: {rules}}}"), identity) is allowed
    assert may_write(policy(f"{{write: {rules}}}"), identity) is allowed


def test_a_token_is_judged_apart_from_the_user():
    sealed = policy("{sealed: true, read: [{username: ann, role: a}]}")
    assert client_token_may_read(sealed, {"role": "a"}, "acme")
    assert not client_token_may_read(sealed, {"role": "b"}, None)
    assert not client_token_may_read(sealed, {"role": "a"}, "globex")
    assert not client_token_may_read(policy("{sealed: true, read: []}"), {}, None)


@pytest.mark.parametrize(
    ("access", "cause"),
    [
        ("{read: [{}]}", "must name an attribute"),
        ("{read: {role: a}}", "list of rules"),
        ("{write: }", "for nobody"),
        ("{read: [{role: }]}", "must be text"),
        ("{read: [{Username: a}]}", "lower-case"),
        ("{read: [{customer: a}]}", "not an attribute"),
        ("{read: [{user_id: ann}]}", "Salesforce id"),
        ("{sealed: true, read: [{username: a}]}", "token attribute"),
        ("{raed: []}", "Did you mean `read`"),
    ],
)
def test_mistakes_are_named_with_their_line(access, cause):
    with pytest.raises(CpodError, match=f"p.yaml:4: .*{cause}"):
        policy(access)


def test_leaving_access_out_lifts_nothing():
    current = policy("{sealed: true, read: [{role: a}], write: []}")
    kept = plan_update(current, policy())
    assert (kept.policy.access, kept.has_effect, len(kept.changes)) == (current.access, False, 3)

    loosened = plan_update(current, policy("{sealed: false, read: anyone}"))
    assert loosened.has_effect
    assert loosened.policy.access.model_dump() == {"read": "anyone", "write": [], "sealed": False}
    with pytest.raises(InvalidValue, match="token attribute"):
        plan_update(current, policy("{read: [{username: ann}]}"))
