import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.errors import CpodError
from cpod.files.textfile import MAX_BYTES, decode, read_text
from cpod.policy import Policy, PolicyFiles, parse_policies
from tests.support.paths import ROOT

HEAD = "policy: p\nobjects:\n  Contact:\n"
VALID = HEAD + "    fields: [Email]\n"


def rules(text):
    return {rule.field: rule for rule in parse_policies(text)[0].rules()}


def test_the_shipped_examples_can_be_applied_together():
    texts = {path.name: read_text(path) for path in (ROOT / "policies").glob("*.yaml")}
    del texts["people.yaml"]  # It takes the place of two of the others.
    files = PolicyFiles(texts)
    assert {p.name for p in files.policies} == {
        "billing",
        "contacts",
        "acme-billing",
        "globex-billing",
        "restricted-leads",
    }


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("# nothing\n", 1, "holds no policy"),
        ("- a\n", 1, "must be a mapping"),
        ("policy: p\n", 1, "objects: is required"),
        (VALID + "custmer: a\n", 5, "Did you mean `customer`?"),
        (VALID + "policy: q\n", 5, "duplicate key `policy`, first on line 1"),
        (VALID + "expires: 2020-12-31\n", 5, "in the past"),
        (VALID + "access: {read: }\n", 5, "for nobody"),
        (VALID + "customer: acme//emea\n", 5, "joined by /"),
        (VALID + "key:\n  fragments: {k: 4, n: 3}\n", 6, "at most n"),
        (VALID + "key:\n  fragments: {k: 1, n: 3}\n", 6, "greater than or equal to 2"),
        (VALID + "key:\n  keys_per_wrap: 1025\n", 6, "1024"),
        (VALID + "key:\n  keys_per_wrap: 0x10\n", 6, "whole number"),
        (VALID + "key:\n  algorithm: rsa-1024\n", 6, "rsa-3072"),
        (VALID + "  CONTACT:\n    fields: [Phone]\n", 5, "duplicate of `Contact`"),
        (VALID + "---\n" + VALID.replace("p\n", "P\n", 1), 6, "also used at p.yaml:1"),
        (VALID + "---\n" + VALID.replace("p\n", "q\n", 1), 9, "both govern Contact.Email"),
        (VALID + "    person: Account.Name\n", 5, "is not an API name"),
        (VALID + "    person: {Email: x}\n", 5, "must be a field"),
        (VALID + "    person: [Email, null]\n", 5, "must be a field"),
        (VALID + "    person: [Email, EMAIL]\n", 5, "duplicate of `Email`"),
        (VALID + "    person: [a, b, c, d, e, f, g, h, i]\n", 5, "at most 8"),
        (VALID + "    when: {email: x}\n", 5, "cannot itself be protected"),
        (VALID + "    when: {Id: x}\n", 5, "no Id yet"),
        (VALID + "    when: {A: []}\n", 5, "must not be empty"),
        (VALID + "    when:\n", 5, "must be a mapping"),
        (VALID + "    when:\n      A:\n", 6, "not null"),
        (VALID + "    when:\n      A: x\n      a: y\n", 7, "duplicate of `A`"),
        (VALID + "    when:\n      A: 001000000000001, 001000000000002\n", 6, "as a list"),
        (VALID + "    when:\n      A: “Acme”\n", 6, "typographic"),
        (HEAD + "    fields: []\n", 4, "must not be empty"),
        (HEAD + "    fields: Email, Phone\n", 4, "must be a list"),
        (HEAD + "    fields:\n    - Email\n    - EMAIL\n", 6, "duplicate of `Email`"),
        (HEAD + "    fields:\n    - Email\n    - Email\n", 6, "duplicate of `Email`"),
        (HEAD + "    fields:\n    - Email\n    - Card Number\n", 6, "not an API name"),
        (HEAD + "    fields:\n    - Email\n    - id\n", 6, "set by Salesforce"),
        (HEAD + "    fields: [Name]\n", 4, "FirstName and LastName"),
        (HEAD + "    fields: [MailingAddress]\n", 4, "MailingStreet"),
        (HEAD + "    fields: [Birthdate]\n", 4, "date field"),
        (HEAD + "    fields:\n      Email: {forbidd: true}\n", 5, "Did you mean `forbid`?"),
        (HEAD + "    fields:\n      Email: {forbid: maybe}\n", 5, "true or false"),
        (HEAD + "    fields:\n      Email: {forbid: true, search: true}\n", 5, "never stored"),
        (HEAD + "    fields:\n      Email: {mask: last5}\n", 5, "Did you mean `last4`?"),
        (HEAD + "\tfields: [Email]\n", 4, "not tabs"),
        ("policy:\xa0p\ncustomer: a\n", 2, "no-break space"),
        (HEAD + "    fields: [Email\n", 5, "not valid YAML"),
        (VALID + "customer: a\x00\n", 5, "U+0000"),
        (VALID + "customer: !!python/name:os.getcwd\n", 5, "tags are not allowed"),
        (VALID + "customer: &a [*a]\n", 5, "no anchor"),
        (VALID + "? [a]\n: b\n", 5, "key must be text"),
        pytest.param("[" * 100_000, 1, "nest", id="very deep"),
        pytest.param("a: " + "[" * 30, 1, "levels deep", id="deep"),
        pytest.param(
            "- &a0 x\n" + "".join(f"- &a{i + 1} [{f'*a{i},' * 10}]\n" for i in range(9)),
            7,
            "more than",
            id="wide",
        ),
    ],
)
def test_errors_name_file_line_and_cause(text, line, cause):
    with pytest.raises(CpodError) as error:
        parse_policies(text, "p.yaml")
    assert str(error.value).startswith(f"p.yaml:{line}: ")
    assert cause in str(error.value)


def test_scalars_mean_what_they_say():
    written = ("001000000000001", "no", "2030-01-01", "010", "1e3", "1:30", "1.10")
    text = VALID + f"    when: {{On: [{', '.join(written)}, 'null']}}\nkey: {{keys_per_wrap: 010}}\n"
    assert rules(text)["Email"].when == {"on": (*written, "null")}
    assert parse_policies(text)[0].key.keys_per_wrap == 10


def test_fields_may_be_a_list_a_mapping_or_shared_by_anchor():
    expected = rules(HEAD + "    fields: {Email: {}, Fax: {forbid: true}}\n")
    assert expected["Fax"].forbid
    assert rules(HEAD + "    fields: [Email, Fax: {forbid: yes}]\n") == expected
    assert rules(HEAD + "    fields:\n      Email:\n      Fax: {forbid: true}\n") == expected
    shared = HEAD + "    fields: &f {Email: {}}\n  Lead:\n    fields: {<<: *f, Fax: {}}\n"
    origins = [rule.origin for rule in parse_policies(shared)[0].rules()]
    assert origins == ["contact.email", "lead.email", "lead.fax"]


def test_a_field_that_cannot_hold_a_token_can_still_be_forbidden():
    assert rules(HEAD + "    fields: {Birthdate: {forbid: true}}\n")["Birthdate"].forbid


@pytest.mark.parametrize(
    ("mask", "value", "shown"),
    [
        ("last4", "4111111111111234", "****1234"),
        ("last4", "12345", "****"),
        ("email", "ann@example.com", "a****@example.com"),
        ("email", "a@example.com", "****@example.com"),
        ("email", "no address", "****"),
        ("{text: hidden}", "x", "hidden"),
        ("null", "x", "[restricted]"),
    ],
)
def test_masks(mask, value, shown):
    assert rules(HEAD + f"    fields: {{Email: {{mask: {mask}}}}}\n")["Email"].masked(value) == shown


def test_the_stored_form_is_frozen():
    stored = (ROOT / "tests/vectors/policy-v1.json").read_text()
    policy = Policy.from_json(stored)
    card, ssn, cvv = policy.rules()
    assert (policy.name, policy.customer, policy.key.fragments.k) == ("acme-billing", "acme/emea", 2)
    assert (card.when_deleted, ssn.when_deleted, ssn.search, cvv.forbid) == (None, "gone", True, True)
    assert json.loads(policy.to_json()) == json.loads(stored)
    with pytest.raises(CpodError, match="newer"):
        Policy.from_json(stored.replace('"version": 1', '"version": 2'))
    with pytest.raises(CpodError, match="damaged"):
        Policy.from_json(stored[:-5])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding, newline):
    text = VALID + "customer: Müller €\n"
    assert decode(text.replace("\n", newline).encode(encoding), "p.yaml") == text


def test_mixed_encodings_are_not_guessed():
    with pytest.raises(CpodError, match=r"p\.yaml:2: .*UTF-8"):
        decode("ü\n".encode() + "ü\n".encode("cp1252"), "p.yaml")


def test_unreadable_and_oversized_files(tmp_path):
    (tmp_path / "big").write_bytes(b"#" * (MAX_BYTES + 1))
    for name, cause in [("big", "limit"), ("absent", "No such file"), (".", "directory")]:
        with pytest.raises(CpodError, match=cause):
            read_text(tmp_path / name)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.integers(0, 420), st.integers(0, 12), st.text("[]{}:,-&*!?|>'\"#%\\ \n\ta1~<é", max_size=6))
def test_any_edit_gives_a_located_error_or_a_policy_that_can_be_stored(start, length, insert):
    text = read_text(ROOT / "policies/billing.yaml")
    try:
        policies = parse_policies(text[:start] + insert + text[start + length :], "p.yaml")
    except CpodError as error:
        assert str(error).startswith("p.yaml:")
    else:
        assert all(list(Policy.from_json(p.to_json()).rules()) == list(p.rules()) for p in policies)


@pytest.mark.parametrize(
    ("text", "expected"), [("Email", ("Email",)), ("[AccountId, Email]", ("AccountId", "Email"))]
)
def test_person_is_one_field_or_a_list_and_is_stored(text, expected):
    [policy] = parse_policies(f"{VALID}    person: {text}\n")
    assert policy.objects["Contact"].person == expected
    assert Policy.from_json(policy.to_json()) == policy


@pytest.mark.parametrize("line", ["", "    person: []\n", "    person: null\n"])
def test_a_policy_without_person_is_stored_without_the_key(line):
    [policy] = parse_policies(VALID + line)
    assert policy.objects["Contact"].person == ()
    assert list(json.loads(policy.to_json())["objects"]["Contact"]) == ["when", "fields"]
