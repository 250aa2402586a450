"""CumulusCI's data tasks."""

import json
import sqlite3
import time
from contextlib import closing

import pytest
import yaml

from cpod.sandbox.oauth import CLIENT_ID, CLIENT_SECRET
from tests.system.clients.orgs import HERE, assert_alike
from tests.system.clients.people import MANY, bill, only, person

CCI = HERE / "cumulusci/.venv/bin/cci"
PERSON = list(person(0))
PROJECT = {"project": {"name": "people", "package": {"name": "people", "api_version": "62.0"}}}


@pytest.fixture(scope="module")
def cci(orgs):
    """Runs a task, with a mapping of these steps and the SQLite file `data.db`."""
    for org in orgs.both:
        (org.folder / ".git").mkdir()  # That is how it finds the project's root.
        (org.folder / ".cumulusci").mkdir()
        # It has no switch for its version check, but skips it for an hour after this time.
        (org.folder / ".cumulusci/cumulus_timestamp").write_text(str(time.time()))
    orgs.write("cumulusci.yml", yaml.safe_dump(PROJECT))

    client = {"client_id": CLIENT_ID, "client_secret": CLIENT_SECRET}
    variables = {
        "CUMULUSCI_ORG_acme": lambda org: json.dumps(org.authorize() | client),
        "PYTHON_KEYRING_BACKEND": "keyring.backends.fail.Keyring",  # Keeps it off the desktop's keyring.
    }

    def run(task, steps, *options):
        orgs.write("mapping.yml", yaml.safe_dump(steps, sort_keys=False))
        files = "--mapping", "mapping.yml", "--database_url", "sqlite:///data.db"
        orgs.run([CCI, "task", "run", task, "--org", "acme", *files, *options], variables)

    return run


@pytest.fixture(autouse=True)
def new_database(orgs):
    for org in orgs.both:
        (org.folder / "data.db").unlink(missing_ok=True)


def put_table(orgs, name, records):
    columns = list(records[0])
    for org in orgs.both:
        with closing(sqlite3.connect(org.folder / "data.db")) as db, db:
            db.execute(
                f"CREATE TABLE {name} (id TEXT PRIMARY KEY, {', '.join(f'{c} TEXT' for c in columns)})"
            )
            rows = [(f"{name}-{n:05}", *record.values()) for n, record in enumerate(records)]
            db.executemany(f"INSERT INTO {name} VALUES (?{', ?' * len(columns)})", rows)


def same_table(orgs, name):
    tables = []
    for org in orgs.both:
        with closing(sqlite3.connect(org.folder / "data.db")) as db:
            db.row_factory = sqlite3.Row
            tables.append([dict(row) for row in db.execute(f"SELECT * FROM {name} ORDER BY rowid")])
    assert_alike(*(json.dumps(table, indent=0) for table in tables))
    return tables[0]


def step(name, fields, table=None, **settings):
    return {"sf_object": name, "table": table or name, "fields": list(fields), **settings}


def test_extract_by_bulk_and_by_rest(cci, orgs):
    seeded = {"soql_filter": "Department = 'Seeded'", "lookups": {"AccountId": {"table": "Account"}}}
    steps = {
        "Accounts": step("Account", ["Name"]),
        "By the record count, which means Bulk": step("Contact", PERSON, **seeded),
        "By REST": step("Contact", PERSON, "Again", api="rest", soql_filter="Department = 'Seeded'"),
    }
    cci("extract_dataset", steps)
    for table in ("Contact", "Again"):
        assert only(PERSON, same_table(orgs, table)) == [person(number) for number in range(MANY)]
    assert any("/services/async/" in seen.target for seen in orgs.protected.sandbox.requests)


def test_load_and_upsert_by_bulk_and_by_rest(cci, orgs):
    bills = [bill(number) for number in range(MANY)]
    by_bulk = [bill(number, "paid") for number in range(300, MANY + 300)]
    by_rest = [bill(number, "late") for number in range(250)]
    for name, records in (("Inserted", bills), ("ByBulk", by_bulk), ("ByRest", by_rest)):
        put_table(orgs, name, records)
    upsert = {"action": "upsert", "update_key": "SSN__c"}
    steps = {
        "Insert": step("Billing__c", bills[0], "Inserted"),
        "Upsert by Bulk": step("Billing__c", bills[0], "ByBulk", api="bulk", **upsert),
        "Upsert by REST": step("Billing__c", bills[0], "ByRest", api="rest", **upsert),
    }
    cci("load_dataset", steps)
    stored = orgs.same_records(f"SELECT {', '.join(bills[0])} FROM Billing__c")
    assert only(bills[0], stored) == by_rest + bills[250:300] + by_bulk


def test_load_children_of_a_parent_that_is_selected_in_the_org(cci, orgs):
    people = [person(number) for number in range(MANY, MANY + 250)]
    put_table(orgs, "Account", [{"Name": "Initech"}])
    put_table(orgs, "Contact", [each | {"AccountId": "Account-00000"} for each in people])
    select = {"action": "select", "api": "bulk", "select_options": {"filter": "WHERE Name = 'Initech'"}}
    steps = {
        "Select": step("Account", ["Name"], **select),
        "Insert": step("Contact", PERSON, lookups={"AccountId": {"table": "Account"}}),
    }
    cci("load_dataset", steps)
    where = "Account.Name = 'Initech' AND Department = null"
    assert only(PERSON, orgs.same_records(f"SELECT {', '.join(PERSON)} FROM Contact WHERE {where}")) == people
    assert any("format=json" in seen.target for seen in orgs.protected.sandbox.requests)
