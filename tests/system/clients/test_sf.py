"""Salesforce's CLI."""

import json
import os
import re

import pytest

from cpod.sandbox.oauth import CLIENT_ID, CLIENT_SECRET
from tests.support.named_org import MY_DOMAIN
from tests.system.clients.orgs import HERE, INSTANCE, assert_alike
from tests.system.clients.people import MANY, MARK, as_csv, bill, email, from_csv, only, person

BIN = HERE / "sf/node_modules/.bin"
SF = BIN / "sf"
SWITCHES = (
    "SF_DISABLE_TELEMETRY",
    "SF_DISABLE_AUTOUPDATE",
    "SF_SKIP_NEW_VERSION_CHECK",
    "SF_DISABLE_DNS_CHECK",
    "SF_DISABLE_LOG_FILE",
    "SF_USE_GENERIC_UNIX_KEYCHAIN",  # A file in its home, and not the desktop's keyring.
)
PERSON = list(person(0))
PEOPLE = [person(number) for number in range(MANY)]
SEEDED = f"SELECT Id, {', '.join(PERSON)}, Account.Name FROM Contact WHERE Department = 'Seeded'"


class Sf:
    def __init__(self, orgs, cache):
        self._orgs = orgs
        self.variables = dict.fromkeys(SWITCHES, "true") | {
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "NODE_COMPILE_CACHE": str(cache),
        }

    def run(self, words, *arguments, exit_code=0, **variables):
        return self._orgs.run([SF, *words.split(), *arguments], self.variables | variables, exit_code)

    def text(self, words, *arguments, **options):
        """What a command prints, which must be the same with and without cpod."""
        outputs = self.run(words, *arguments, **options)
        assert_alike(*outputs)
        return outputs[0]

    def result(self, words, *arguments):
        return json.loads(self.text(words, *arguments, "--json"))["result"]


@pytest.fixture(scope="module")
def sf(orgs, tmp_path_factory):
    """After this kind of login, every path that sf asks for starts with two slashes."""
    sf = Sf(orgs, tmp_path_factory.mktemp("compiled"))
    sf.text(
        f"org login access-token --instance-url {INSTANCE} --no-prompt --set-default",
        SF_ACCESS_TOKEN=lambda org: org.sandbox.add_user("ann@example.org"),
    )
    return sf


def test_a_query_of_two_pages(sf):
    rows = from_csv(sf.text("data query --result-format csv --query", SEEDED))
    assert only(PERSON, rows) == PEOPLE
    assert rows[-1]["Account.Name"] == "Acme"


def test_a_table_of_children_found_by_a_protected_value(sf):
    children = f"SELECT LastName, Email FROM Contacts WHERE Email = '{email(1)}'"
    table = sf.text("data query --query", f"SELECT Name, ({children}) FROM Account WHERE Name = 'Initech'")
    assert email(1) in table
    assert email(2) not in table


def test_a_record_is_created_updated_read_and_deleted(sf, orgs):
    lead = "--sobject Lead"
    sf.result(f"data create record {lead} --values", f"LastName={MARK} Company=Acme Email={email('lead')}")
    where = f"--where Email={email('lead')}"
    sf.result(f"data update record {lead} {where} --values", f"FirstName='Zoë {MARK}'")
    assert sf.result(f"data get record {lead} {where}")["Name"] == f"Zoë {MARK} {MARK}"
    sf.result(f"data delete record {lead} {where}")
    assert orgs.same_records("SELECT Id FROM Lead WHERE Company = 'Acme'") == []


def test_bulk_import_upsert_by_a_protected_key_and_update(sf, orgs):
    bills = [bill(number) for number in range(MANY)]
    orgs.write("bills.csv", as_csv(bills))
    job = "--sobject Billing__c --file bills.csv --wait 2"
    assert sf.result(f"data import bulk {job}")["successfulRecords"] == MANY

    changes = [bill(number, "paid") for number in range(50, MANY + 50)]
    orgs.write("bills.csv", as_csv(changes))
    sf.run(f"data upsert bulk {job} --external-id SSN__c")
    stored = orgs.same_records(f"SELECT {', '.join(bills[0])} FROM Billing__c")
    assert only(bills[0], stored) == bills[:50] + changes

    for org in orgs.both:
        ids = [record["Id"] for record in org.query("SELECT Id FROM Billing__c")]
        (org.folder / "bills.csv").write_text(as_csv([{"Id": each, "Notes__c": MARK} for each in ids]))
    sf.result(f"data update bulk {job}")
    assert {each["Notes__c"] for each in orgs.same_records("SELECT Notes__c FROM Billing__c")} == {MARK}


def test_bulk_results_show_the_row_that_failed(sf, orgs):
    leads = [person(1) | {"Company": "Hooli"}, person(2) | {"Company": None}]
    orgs.write("leads.csv", as_csv(leads))
    outputs = sf.run("data import bulk --sobject Lead --file leads.csv --wait 2 --json", exit_code=1)
    jobs = {org: re.search(r"\b750\w{15}", output)[0] for org, output in zip(orgs.both, outputs, strict=True)}
    sf.text("data bulk results --job-id", jobs.get)
    failed = [(org.folder / f"{job}-failed-records.csv").read_text() for org, job in jobs.items()]
    assert_alike(*failed)
    assert only(leads[1], from_csv(failed[0])) == leads[1:]


def test_bulk_export(sf, orgs):
    sf.result("data export bulk --output-file people.csv --wait 2 --query", SEEDED)
    assert only(PERSON, from_csv(orgs.same_file("people.csv"))) == PEOPLE


def test_a_tree_is_exported_and_imported(sf, orgs):
    soql = f"SELECT Name, (SELECT {', '.join(PERSON)} FROM Contacts) FROM Account WHERE Name = 'Initech'"
    sf.result("data export tree --query", soql)
    orgs.write(
        "copy.json",
        orgs.same_file("Account-Contact.json")
        .replace("Initech", "Globex")
        .replace("example.org", "example.net"),
    )
    assert len(sf.result("data import tree --files copy.json")) == 4
    copies = orgs.same_records("SELECT LastName, Description FROM Contact WHERE Account.Name = 'Globex'")
    assert only(["LastName", "Description"], copies) == only(["LastName", "Description"], PEOPLE[:3])


def test_a_search(sf):
    [found] = sf.result("data search --query", "FIND {Initech} RETURNING Account(Name)")["searchRecords"]
    assert found["Name"] == "Initech"


def test_a_search_of_a_protected_object_fails_and_says_why(sf, orgs):
    sosl = f"FIND {{{MARK}}} RETURNING Contact(Email)"
    done = orgs.protected.run([SF, "data", "search", "--query", sosl], sf.variables)
    assert done.returncode == 1
    assert "allow_search_terms" in done.stderr


def test_a_login_by_refresh_token(sf, orgs):
    for org in orgs.both:
        token = org.authorize()["refresh_token"]
        (org.folder / "login.txt").write_text(f"force://{CLIENT_ID}:{CLIENT_SECRET}:{token}@{MY_DOMAIN}")
    assert "admin@sandbox.example" in sf.text("org login sfdx-url --sfdx-url-file login.txt")


def test_the_address_that_opens_the_org(sf):
    for output in sf.run("org open --url-only --json"):
        assert json.loads(output)["result"]["url"].startswith(f"{INSTANCE}/secur/frontdoor.jsp?otp=")
