"""The sandbox beside traffic recorded from real orgs."""

import json

import pytest
import yaml

from tests.support.recordings import RECORDINGS, needs_recordings

pytestmark = needs_recordings


def mapping(name):
    response = json.loads((RECORDINGS / f"sf-fx-runtime-nodejs/mappings/{name}.json").read_text())["response"]
    return response["status"], response.get("jsonBody") or json.loads(response["body"])


def cassette(name):
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return yaml.load(next(RECORDINGS.glob(f"CumulusCI/**/*{name}.yaml")).read_text(), loader)


def shape(value):
    if isinstance(value, dict):
        return {name: shape(inner) for name, inner in value.items()}
    return [shape(inner) for inner in value[:1]] if isinstance(value, list | tuple) else type(value)


@pytest.mark.parametrize("name", ["Account", "Contact", "Lead", "Case"])
def test_describe_agrees_on_every_standard_field(api, name):
    real = json.loads(cassette(f"GET_sobjects_{name}_describe")["response"]["body"]["string"])
    ours = api.get(f"sobjects/{name}/describe").json()
    assert ours.keys() <= real.keys()
    flags = {key for key, value in ours.items() if isinstance(value, bool)} - {"mruEnabled"}
    for key in (*flags, "keyPrefix", "labelPlural"):
        assert ours[key] == real[key], key
    real_fields = {field["name"]: field for field in real["fields"]}
    differences = {
        (field["name"], key)
        for field in ours["fields"]
        if not field["custom"]
        for key in field.keys() - {"label", "picklistValues", "scale"}
        if field[key] != real_fields[field["name"]][key]
    }
    # The recorded Account has person accounts' compound name, and the sandbox has no queues to be owners.
    no_queues = {("OwnerId", "referenceTo")}
    known = {"Account": {("Name", "compoundFieldName")}, "Lead": no_queues, "Case": no_queues}
    assert differences == known.get(name, set())


@pytest.mark.parametrize(
    ("name", "method", "path", "body"),
    [
        ("create-invalid-api-version", "POST", "/services/data/viAmABadVersion/sobjects/Account", {}),
        ("create-invalid-field", "POST", "sobjects/Account", {"FavoritePet__c": "Dog"}),
        ("create-unknown-object", "POST", "sobjects/PlayingCard__c", {}),
        ("update-malformed-id", "PATCH", "sobjects/Billing__c/a00B000000FSjVUIB1", {}),
        ("query-malformed-soql", "GET", "query?q=SELEKT Name FROM Account", None),
        ("query-unknown-column", "GET", "query?q=SELECT Bacon__c FROM Account LIMIT 2", None),
    ],
)
def test_errors_match_to_the_letter(api, name, method, path, body):
    response = api.request(method, path, json=body)
    assert (response.status_code, response.json()) == mapping(name)


def test_errors_that_depend_on_state_match(api):
    url = "sobjects/Account/" + api.create("Account", Name="x")
    api.delete(url)
    for name, response in (
        ("delete-already-deleted", api.delete(url)),
        ("create-invalid-token", api.get("limits", headers={"Authorization": "Bearer no"})),
    ):
        assert (response.status_code, response.json()) == mapping(name)


def test_successes_have_the_recorded_shapes(api):
    created = api.post("sobjects/Account", json={"Name": "x"}).json()
    api.create("Contact", FirstName="a", LastName="b", AccountId=created["id"])
    node = {
        "method": "POST",
        "url": "/services/data/v51.0/sobjects/Billing__c",
        "referenceId": "r",
        "body": {},
    }
    graphs = {"graphs": [{"graphId": "g", "compositeRequest": [node]}]}
    ours = {
        "create": created,
        "query-with-associated-data": api.query("SELECT Name, Owner.Name FROM Account"),
        "query-with-subquery": api.query(
            "SELECT Name, (SELECT FirstName, LastName FROM Contacts) FROM Account"
        ),
        "composite-graph-create": api.post("composite/graph", json=graphs).json(),
    }
    assert shape(ours) == {name: shape(mapping(name)[1]) for name in ours}


@pytest.mark.parametrize("name", ["test_errors", "test_reference_ids"])
def test_composite_requests_replay(api, name):
    for interaction in cassette(name)["interactions"]:
        body = json.loads(interaction["request"]["body"].replace("vxx.0", "v59.0"))
        assert api.post("composite", json=body).json() == json.loads(
            interaction["response"]["body"]["string"]
        )
