"""The example policy for Lead, Contact and Case, applied and used through the proxy."""

import pytest

from cpod.policy import parse_policies
from tests.support.paths import ROOT
from tests.support.stack import deployed

TEXT = (ROOT / "policies/people.yaml").read_text()
OBJECTS = parse_policies(TEXT)[0].objects


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("people"), TEXT) as stack:
        yield stack


def values_for(name, label):
    return {
        field: f"{label}-{at}@example.com" if "Email" in field else f"{label}-{at}"
        for at, field in enumerate(OBJECTS[name].fields)
    }


@pytest.mark.parametrize(("name", "required"), [("Lead", {"Company": "Acme"}), ("Contact", {}), ("Case", {})])
def test_each_object_is_encrypted_read_back_and_found_by_its_person_field(stack, name, required):
    values = values_for(name, f"{name.lower()}-value")
    record_id = stack.create(name, **values, **required)
    assert values.items() <= stack.read(name, record_id).items()
    field = OBJECTS[name].person[-1]
    found = stack.client().query(f"SELECT Id FROM {name} WHERE {field} = '{values[field]}'")
    assert [record["Id"] for record in found["records"]] == [record_id]
    assert stack.places_holding(f"{name}-value") == []


def test_a_converted_lead_reads_as_a_contact_and_through_its_case(stack):
    lead = values_for("Lead", "converted")
    contact_id, _ = stack.sandbox.convert_lead(stack.create("Lead", **lead, Company="Acme"))
    contact = stack.read("Contact", contact_id)
    assert [contact[field] for field in OBJECTS["Contact"].fields] == list(lead.values())
    case_id = stack.create("Case", ContactId=contact_id)
    assert stack.read("Case", case_id)["ContactEmail"] == lead["Email"]
