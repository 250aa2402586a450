"""Singer's tap-salesforce. It has no telemetry, and logs in at login.salesforce.com whatever the org."""

import json

import pytest

from cpod.sandbox.oauth import CLIENT_ID, CLIENT_SECRET
from tests.system.clients.orgs import HERE, assert_alike
from tests.system.clients.people import MANY, MARK, only, person

TAP = HERE / "tap-salesforce/.venv/bin/tap-salesforce"
PERSON = list(person(0))


def tap(orgs, api, *arguments):
    for org in orgs.both:
        config = {
            "client_id": CLIENT_ID,
            "client_secret": CLIENT_SECRET,
            "refresh_token": org.authorize()["refresh_token"],
            "start_date": "2020-01-01T00:00:00Z",
            "api_type": api,
            "select_fields_by_default": True,
        }
        (org.folder / "config.json").write_text(json.dumps(config))
    # It lists objects in the order of a set.
    return orgs.run([TAP, "--config", "config.json", *arguments], {"PYTHONHASHSEED": "0"})


def records_in(output):
    messages = map(json.loads, output.splitlines())
    return [(each["stream"], each["record"]) for each in messages if each["type"] == "RECORD"]


@pytest.mark.parametrize("api", ["REST", "BULK"])
def test_discover_and_sync(orgs, api):
    catalogs = tap(orgs, api, "--discover")
    assert_alike(*catalogs)
    catalog = json.loads(catalogs[0])
    for stream in catalog["streams"]:
        [settings] = [each["metadata"] for each in stream["metadata"] if not each["breadcrumb"]]
        # Lead has no records, which a Bulk result says in a sentence.
        if stream["stream"] in ("Account", "Contact", "Lead"):
            settings |= {
                "selected": True,
                "replication-method": "INCREMENTAL",
                "replication-key": "SystemModstamp",
            }
    orgs.write("catalog.json", json.dumps(catalog))

    synced = [records_in(output) for output in tap(orgs, api, "--properties", "catalog.json")]
    assert_alike(*("\n".join(map(json.dumps, records)) for records in synced))
    contacts = [record for stream, record in synced[0] if stream == "Contact"]
    assert only(PERSON, contacts) == [person(number) for number in range(MANY)]
    assert contacts[-1]["MailingStreet"] == f"{MANY - 1} {MARK} Lane"
    assert len(synced[0]) == MANY + 2
