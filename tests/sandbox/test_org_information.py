"""What clients ask before and around their work: columns, counts, limits and the org's own record."""

from datetime import UTC, datetime

import pytest

from cpod.sandbox import Sandbox


def outline(columns):
    return [
        (each["columnName"], each["displayName"], each["aggregate"], *outline(each["joinColumns"]))
        for each in columns
    ]


@pytest.mark.parametrize(
    ("soql", "expected"),
    [
        ("SELECT id, name FROM Contact", [("Id", "Id", False), ("Name", "Name", False)]),
        ("SELECT Owner.Name FROM Account", [("Owner", "Owner", False, ("Name", "Name", False))]),
        (
            "SELECT (SELECT Email FROM Contacts) FROM Account",
            [("Contacts", "Contacts", True, ("Email", "Email", False))],
        ),
        (
            "SELECT Type, AVG(AnnualRevenue), MAX(Name) last FROM Account GROUP BY Type",
            [("Type", "Type", False), ("expr0", "avg(AnnualRevenue)", True), ("last", "max(Name)", True)],
        ),
        ("SELECT COUNT() FROM Account", []),
    ],
)
def test_columns_describe_what_is_selected(api, soql, expected):
    reply = api.get("query", params={"q": soql, "columns": "true"}).json()
    assert outline(reply["columnMetadata"]) == expected
    assert "records" not in reply


def test_record_counts_leave_out_deleted_records_and_unknown_objects(api):
    _, deleted = (api.create("Account", Name=name) for name in ("Acme", "Initech"))
    api.delete(f"sobjects/Account/{deleted}")
    assert api.get("limits/recordCount?sObjects=account,Nothing__c,Lead").json() == {
        "sObjects": [{"count": 1, "name": "Account"}, {"count": 0, "name": "Lead"}]
    }


def test_the_organization_outlasts_a_restore_from_another_org(api, sandbox):
    sandbox.restore(Sandbox("00D000000000002").backup())
    assert api.select("SELECT Id, IsSandbox FROM Organization") == [(sandbox.org_id, True)]


def test_the_resource_list_names_the_caller(api):
    path = api.get("").json()["identity"].removeprefix(api.url)
    assert api.get(path).json()["username"] == "admin@sandbox.example"


@pytest.mark.parametrize("path", ["jobs/ingest", "search?q=FIND+%7BAcme%7D", "query?q=SELECT+Id+FROM+Lead"])
def test_a_doubled_slash_reaches_the_same_api(api, sandbox, path):
    expected = api.get(path).json()
    assert api.get(f"//services/data/v59.0/{path}").json() == expected
    assert sandbox.requests[-1].target.startswith("//services")


def test_bulk_1_gives_times_in_json_as_milliseconds(api, sandbox, set_clock):
    set_clock("2020-01-02T03:04:05")
    api.create("Contact", LastName="Marigold", Birthdate="1990-01-02")
    api.headers["X-SFDC-Session"] = sandbox.token
    jobs = "/services/async/59.0/job"
    job = api.post(jobs, json={"operation": "query", "object": "Contact", "contentType": "JSON"}).json()["id"]
    batch = api.post(f"{jobs}/{job}/batch", data="SELECT CreatedDate, Birthdate FROM Contact").json()["id"]
    files = api.get(f"{jobs}/{job}/batch/{batch}/result")
    assert files.headers["Content-Type"] == "application/json"  # salesforce-bulk compares it whole.
    [record] = api.get(f"{jobs}/{job}/batch/{batch}/result/{files.json()[0]}").json()
    assert record["CreatedDate"] == datetime(2020, 1, 2, 3, 4, 5, tzinfo=UTC).timestamp() * 1000
    assert record["Birthdate"] == "1990-01-02"
