import json
import random

import pytest
import yaml

from cpod.org.doctor import examine_org
from cpod.org.suggest import render_draft, suggest_for_field
from cpod.policy import parse_policies
from tests.support.recordings import RECORDINGS, needs_recordings


def rules_in(text):
    (policy,) = parse_policies(text)
    return {f"{rule.object}.{rule.field}": rule for rule in policy.rules()}


def test_a_draft_passes_check_doctor_and_apply(site, tmp_path):
    site.sandbox.setup.classify("Contact", "Title", compliance="PII;GDPR")
    site.sandbox.setup.classify("Contact", "OtherAddress", sensitivity="Restricted")
    site.sandbox.setup.classify("Contact", "Department", sensitivity="Public")
    out = tmp_path / "new.yaml"
    assert site.cpod("policy", "suggest", "--out", out).exit_code == 0
    text = out.read_text()
    rules = rules_in(text)
    assert {"Contact.Title", "Contact.OtherCity", "Lead.LastName", "Account.Phone"} <= rules.keys()
    assert not {"Contact.Department", "Contact.Birthdate", "Billing__c.CardNumber__c"} & rules.keys()
    assert (str(rules["Billing__c.SSN__c"].mask), rules["Billing__c.SSN__c"].search) == ("last4", True)
    for comment in ("compliance PII/GDPR", "Left out: Birthdate", "policy billing names it already"):
        assert comment in text
    assert site.cpod("policy", "check", out).exit_code == 0
    assert site.cpod("policy", "apply", out, "--dry-run").exit_code == 0
    assert "failed" not in {check.level for check in examine_org(site.home, parse_policies(text))}

    assert "replaces nothing" in str(site.cpod("policy", "suggest", "--out", out).exception)
    assert out.read_text() == text


def test_without_setup_access_it_says_what_it_missed(site):
    site.sandbox.setup.is_visible = False
    result = site.cpod("policy", "suggest", "lead", "LEAD", "--json")
    draft = json.loads(result.stdout)
    assert "Compliance categories were not read" in result.stderr
    assert "# Compliance categories were not read" in draft["text"]
    assert "Lead.Email" in rules_in(draft["text"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["Contcat"], "Did you mean Contact?"),
        (["ContentVersion"], "No field"),
        (["--name", "a: b"], "A policy's name"),
        (["--name", "billing"], "Choose another"),
    ],
)
def test_bad_requests(site, arguments, words):
    assert words in str(site.cpod("policy", "suggest", *arguments).exception)


@pytest.mark.parametrize(
    ("name", "label", "kind", "action"),
    [
        ("CVV__c", "", "string", "forbid"),
        ("pay__cvc2__c", "", "double", "forbid"),
        ("CardCVV2__c", "", "string", "forbid"),
        ("CCCVV__c", "", "string", "forbid"),
        ("F1__c", "Card Security Code", "string", "forbid"),
        ("CVV_Result__c", "", "string", None),
        ("CVV_Given__c", "", "boolean", None),
        ("Check_Routing_Number__c", "", "string", "seal"),
        ("Credit_Card__c", "", "string", "seal"),
        ("Credit_Card_Type__c", "", "string", None),
        ("SSN__c", "", "double", "skip"),
        ("Company__c", "Marketing plan", "string", None),
    ],
)
def test_names(name, label, kind, action):
    suggestion = suggest_for_field(
        "A__c", {"name": name, "label": label, "type": kind, "length": 255}, None, {}
    )
    assert (suggestion and suggestion.action) == action


@pytest.mark.parametrize(
    ("field", "reason", "options"),
    [
        ({"name": "Work__c", "type": "email"}, "type email", ("mask: email", "search: true")),
        ({"name": "Work__c", "type": "phone"}, "type phone", ()),
        ({"name": "IBAN__c"}, "named like an account or identity number", ("mask: last4",)),
        ({"name": "Surname__c"}, "named like personal data", ()),
        ({"name": "Surname__c", "externalId": True}, "named like personal data", ("search: true",)),
    ],
)
def test_reasons_and_options(field, reason, options):
    suggestion = suggest_for_field("A__c", {"type": "string", "length": 80} | field, None, {})
    assert (suggestion.reason, suggestion.options) == (reason, options)


def test_the_orgs_text_stays_in_comments():
    chance = random.Random(1)
    pieces = [
        "\n",
        "\r",
        "\x85",
        "\u2028",
        "\u2029",
        "\0",
        "\ufeff",
        "\ud800",
        "---",
        "expires: 1",
        "é",
        " #",
    ]
    for _ in range(50):
        label = "".join(chance.choices(pieces, k=8))
        fields = [
            {"name": name, "label": label, "type": "phone", "length": 40} for name in ("No", f"X{label}")
        ]
        fields.append({"name": "Short", "label": label, "type": "phone", "length": 5})
        text = render_draft(
            "2030", list(filter(None, (suggest_for_field("A", field, None, {}) for field in fields))), [label]
        )
        assert list(rules_in(text)) == ["A.No"]
        assert list(yaml.safe_load(text)) == ["policy", "objects"]


@needs_recordings
def test_a_real_orgs_describe():
    file = RECORDINGS / "CumulusCI/tests/shared_cassettes/GET_sobjects_Contact_describe.yaml"
    fields = json.loads(yaml.safe_load(file.read_text())["response"]["body"]["string"])["fields"]
    rules = rules_in(
        render_draft("p", list(filter(None, (suggest_for_field("Contact", f, None, {}) for f in fields))))
    )
    assert {"Contact.Email", "Contact.LastName", "Contact.MailingStreet", "Contact.HomePhone"} <= rules.keys()
    assert not {"Contact.Name", "Contact.EmailBouncedReason", "Contact.PhotoUrl"} & rules.keys()
