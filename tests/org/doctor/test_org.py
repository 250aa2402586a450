import json

from cpod.org.doctor import examine_org
from cpod.org.metadata import OrgMetadata
from cpod.policy import parse_policies


def examine(site, objects=None):
    drafts = parse_policies(f"policy: draft\nobjects: {objects}") if objects else []
    return {check.name: check for check in examine_org(site.home, drafts)}


def found(check):
    return {finding.subject: finding.level for finding in check.findings}


def problem(check, subject):
    return " ".join(finding.problem for finding in check.findings if finding.subject == subject)


def test_a_sound_policy_passes_and_nothing_is_written_or_read_from_records(site):
    checks = examine(site)
    assert {name: found(check) for name, check in checks.items() if check.findings} == {
        "formulas": {"Billing__c.CardCopy__c": "warning"},
        "history": {"Billing__c": "warning"},
    }
    assert "CardNumber__c, CVV__c" in problem(checks["history"], "Billing__c")
    assert {seen.method for seen in site.sandbox.requests} == {"GET"}
    assert not any("FROM+Billing__c" in seen.target for seen in site.sandbox.requests)


def test_wrong_names_and_types_are_named(site):
    checks = examine(
        site,
        """
  Contcat: {fields: [Email]}
  lead: {fields: [TITLE, Emial], when: {Statsu: [Open]}}
  Billing__c: {fields: {Amount__c: {}, CardCopy__c: {}, CCV__c: {forbid: true}, Big__c: {forbid: true}}}""",
    )
    fields = checks["fields"]
    assert found(fields) == {
        **dict.fromkeys(["Contcat", "lead.Emial", "Lead.statsu"], "failed"),
        **dict.fromkeys(["Billing__c.Amount__c", "Billing__c.CardCopy__c"], "failed"),
        "Billing__c.CCV__c": "warning",
    }
    assert "Did you mean Contact?" in problem(fields, "Contcat")
    assert "Did you mean CVV__c?" in problem(fields, "Billing__c.CCV__c")
    assert found(checks["validation rules"]) == {"Contcat": "unchecked"}


def test_person_fields_that_find_nobody_or_cannot_be_searched(site):
    fields = examine(
        site,
        """
  Contact: {person: [Emial, Phone, MobilePhone, Email], fields: {Phone: {}, MobilePhone: {search: true}}}
  Case: {person: [ContactId, AccountId], fields: [Subject]}""",
    )["fields"]
    assert found(fields) == {
        "Contact.Emial": "failed",
        "Contact.Phone": "warning",
        "Case.AccountId": "failed",
    }
    assert "Did you mean Email?" in problem(fields, "Contact.Emial")
    assert "has to read every Contact" in problem(fields, "Contact.Phone")
    assert "has no `person`" in problem(fields, "Case.AccountId")


def test_rules_that_read_encrypted_fields(site):
    setup = site.sandbox.setup
    for name, formula in {
        "Length": "LEN(cardnumber__c) != 16",
        "Through_formula": "BEGINS(CardCopy__c, '4')",
        "Through_parent": "Account__r.Phone = '1'",
        "Required": "ISBLANK( CardNumber__c ) && ISCHANGED(CardNumber__c)",
        "Only_mentions": "Name = 'CardNumber__c' /* CardNumber__c */",
        "Withheld": None,
    }.items():
        setup.add_validation_rule("Billing__c", name, formula)
    setup.add_validation_rule("Billing__c", "Off", "LEN(CardNumber__c) = 1", active=False)
    setup.add_validation_rule("Order", "Child", "Account.Phone = PoNumber")
    setup.add_duplicate_rule("Billing__c", "Same_card", "CardNumber__c")
    setup.add_duplicate_rule("Account", "Same_name", "Name")
    setup.add_duplicate_rule("Account", "Off", "Phone", active=False)
    setup.add_duplicate_rule("Quote", "Opaque")

    checks = examine(site, "{Account: {fields: [Phone]}, Quote: {fields: [BillingStreet]}}")
    warned = ["Billing__c.Length", "Billing__c.Through_formula", "Billing__c.Through_parent", "Order.Child"]
    assert found(checks["validation rules"]) == dict.fromkeys(warned, "warning") | {
        "Billing__c.Withheld": "unchecked"
    }
    assert found(checks["duplicate rules"]) == {"Billing__c": "warning", "Quote": "unchecked"}
    assert found(checks["history"]) == {"Account": "warning", "Billing__c": "warning"}


def test_lead_conversion_in_each_direction(site):
    site.sandbox.setup.map_lead_field("ExternalId__c", "Account", "ExternalId__c")
    objects = "{Lead: {fields: [Email, Title, ExternalId__c]}, Contact: {fields: [Title, MailingStreet]}}"
    checks = examine(site, objects)
    check = checks["lead conversion"]
    assert set(found(check)) == {"Lead.Email", "Lead", "Lead.Street", "Lead.ExternalId__c"}
    assert "Contact.Email, which no policy protects" in problem(check, "Lead.Email")
    assert "Contact.Title, still under the lead's key" in problem(check, "Lead")
    assert "Contact.MailingStreet in the clear" in problem(check, "Lead.Street")
    assert "MailingStreet" in problem(checks["history"], "Contact")


def test_permissions_and_defaults(site, monkeypatch):
    describe = OrgMetadata.describe

    def restricted(self, name):
        described = describe(self, name)
        changes = {"updateable": False, "defaultValueFormula": "'x'"}
        return described | {"fields": [field | changes for field in described["fields"]]}

    monkeypatch.setattr(OrgMetadata, "describe", restricted)
    site.sandbox.hide("a00000000000001AAA")
    checks = examine(site)
    assert set(found(checks["permissions"])) == {
        "Billing__c.CardNumber__c",
        "Billing__c.CVV__c",
        "View All Data",
    }
    assert "in the clear" in problem(checks["fields"], "Billing__c.CardNumber__c")


def test_a_check_that_cannot_run_does_not_pass(site):
    site.sandbox.setup.is_visible = False
    result = site.cpod("doctor", site.write("policy: p\nobjects: {Lead: {fields: [Title]}}"), "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["passed"]) == (1, False)
    unchecked = {check["name"] for check in report["checks"] if check["level"] == "unchecked"}
    assert unchecked == {"validation rules", "history", "lead conversion"}
    assert "View Setup and Configuration" in result.stdout


def test_a_refused_login_leaves_the_org_unchecked(site, monkeypatch):
    monkeypatch.setenv("CPOD_SF_ACCESS_TOKEN", "expired")
    checks = examine(site)
    assert checks.pop("login").level == "failed"
    assert {check.level for check in checks.values()} == {"unchecked"}


def test_exit_codes_and_text(site):
    site.sandbox.setup.add_validation_rule("Billing__c", "A\x1b[2J\nOK", "LEN(CardNumber__c) = 1")
    result = site.cpod("doctor")
    assert result.exit_code == 0, result.output
    assert "WARNING   validation rules\n  - Billing__c.A\\x1b[2J OK: " in result.stdout
    site.sandbox.requests.clear()
    result = site.cpod("doctor", "--no-org", "--strict")
    assert (result.exit_code, site.sandbox.requests) == (1, [])
    assert "The org was not checked." in result.stdout
