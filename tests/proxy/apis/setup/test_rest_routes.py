"""The REST routes of the Tooling API and the Metadata API."""

import io
import json
import zipfile

import pytest

from tests.support.stack import DATA, error_code

PLANT = "planted-7575"
ID = "01p000000000001AAA"
FILTER = {"criteriaItems": [{"field": "Contact.Email", "operation": "equals", "value": PLANT}]}


def composite(method, path, body=None):
    return {
        "compositeRequest": [{"method": method, "url": f"{DATA}/{path}", "referenceId": "a", "body": body}]
    }


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("POST", "tooling/sobjects/ApexClass", {"Body": "class A {}"}),
        ("POST", "tooling/sobjects/CustomField", {"FullName": "Contact.X__c", "Metadata": {"length": 9}}),
        ("POST", "tooling/sobjects/NewThing", {"Allowed": "by the setting"}),
        ("PATCH", f"tooling/sobjects/TraceFlag/{ID}", {"ExpirationDate": "2030-01-01T00:00:00Z"}),
        ("DELETE", f"tooling/sobjects/ApexLog/{ID}", None),
        ("GET", f"tooling/sobjects/ApexLog/{ID}/Body", None),
        ("POST", "tooling/runTestsAsynchronous/", {"classids": f"{ID},{ID}", "maxFailedTests": -1}),
        ("POST", "tooling/runTestsSynchronous", {"tests": [{"className": "A", "testMethods": ["b"]}]}),
        ("POST", "tooling/composite", composite("POST", "tooling/sobjects/MetadataContainer", {"Name": "c"})),
        ("GET", f"metadata/deployRequest/{ID}?includeDetails=true", None),
        ("PATCH", f"metadata/deployRequest/{ID}", {"deployResult": {"status": "Canceling"}}),
        ("POST", "metadata/deployRequest", {"validatedDeployRequestId": ID}),
    ],
)
def test_a_request_with_no_record_data_goes_up_as_it_came(org, method, path, body):
    reply = org.call(method, path, json=body)
    seen = org.sandbox.requests[-1]
    assert (seen.target, seen.body) == (f"{DATA}/{path}", reply.request.body or b""), reply.text


@pytest.mark.parametrize(
    ("path", "body", "has_setting"),
    [
        ("tooling/sobjects/Contact", {"LastName": PLANT}, True),
        ("tooling/sobjects/WorkflowRule", {"Metadata": FILTER}, True),
        ("tooling/runTestsSynchronous", {"tests": f"{PLANT}@example.com"}, True),
        ("tooling/sobjects/ApexExecutionOverlayAction", {"ActionScript": PLANT}, False),
        (
            "tooling/composite/sobjects",
            {"records": [{"attributes": {"type": "apexExecutionOverlayAction"}}]},
            False,
        ),
        ("tooling/composite", composite("GET", f"tooling/executeAnonymous?anonymousBody={PLANT}"), False),
        ("tooling/composite", composite("POST", "sobjects/Contact", {"LastName": PLANT}), False),
        ("tooling/composite", composite("GET", f"tooling/query/{ID}-200?q={PLANT}"), False),
    ],
)
def test_a_request_that_could_have_a_value_is_refused(org, path, body, has_setting):
    reply = org.call("POST", path, json=body)
    assert error_code(reply) == (403, "CPOD_ROUTE_REFUSED")
    assert ("allow: [" in reply.text, PLANT in reply.text) == (has_setting, False)
    assert not org.places_holding(PLANT)


@pytest.mark.parametrize(("field", "passes"), [("Title", True), ("Email", False)])
def test_the_zip_file_of_a_deployment_is_checked(org, field, passes):
    package = io.BytesIO()
    with zipfile.ZipFile(package, "w") as archive:
        assignment = f"<field>{field}</field><value><stringValue>x</stringValue></value>"
        archive.writestr("flows/F.flow", f"<Flow><c><object>Contact</object><a>{assignment}</a></c></Flow>")
    options = (None, json.dumps({"deployOptions": {"checkOnly": True}}), "application/json")
    files = {"file": ("package.xml", package.getvalue()), "entity_content": options}
    reply = org.call("POST", "metadata/deployRequest", files=files)
    assert (org.sandbox.requests[-1].body == reply.request.body) == passes
