"""What a client gets when Salesforce refuses a call that cpod makes of its own accord."""

import pytest
from aiohttp import web

from tests.support import bulk, soap
from tests.support.fixed_replies import WithFixedReplies
from tests.support.stack import BILLING, CONTACTS, DATA, deployed, error_code

LIMIT = (403, "REQUEST_LIMIT_EXCEEDED")
ERRORS = [LIMIT, (503, "SERVER_UNAVAILABLE")]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("own"), BILLING, CONTACTS, sandbox=WithFixedReplies()) as running:
        yield running


@pytest.fixture
def org(shared, request):
    """Calls come from a new user, of whom cpod has nothing cached."""
    session = shared.sandbox.add_user(f"{request.node.name.lower()}@example.com")
    shared.new_session, shared.new_user = session, {"Authorization": f"Bearer {session}"}
    yield shared
    shared.sandbox.fixed.clear()


def create(org):
    return org.call("POST", "sobjects/Contact", json={"LastName": "Own-call"}, headers=org.new_user)


def without_userinfo(org, org_id=None):
    info = org.call("GET", "/services/oauth2/userinfo", headers=org.new_user, direct=True).json()
    url = f"https://elsewhere.invalid/id/{org_id or info['organization_id']}/{info['user_id']}"
    org.sandbox.fixed["/services/oauth2/userinfo"] = lambda: web.Response(status=403, text="Bad_OAuth_Token")
    org.sandbox.fixed[f"{DATA}/"] = lambda: web.json_response({"identity": url})


def test_a_token_that_only_rest_accepts_is_identified(org):
    without_userinfo(org)
    record = create(org).json()["id"]
    assert org.stored("Contact", record)["LastName"].startswith("cpod")
    assert (
        org.call("GET", f"sobjects/Contact/{record}", headers=org.new_user).json()["LastName"] == "Own-call"
    )
    assert any("Username" in seen.target for seen in org.sandbox.requests)


def test_such_a_token_of_another_org_is_refused(org):
    without_userinfo(org, "00D999999999999")
    assert error_code(create(org)) == (403, "CPOD_WRONG_ORG")


def test_a_limit_on_identifying_does_not_make_the_client_log_in_again(org):
    without_userinfo(org)
    org.sandbox.fail_next("GET", r"v59\.0/$", 403)
    del org.sandbox.fixed[f"{DATA}/"]
    assert error_code(create(org)) == LIMIT


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize(
    ("failing", "method", "path", "body"),
    [
        ("/describe", "POST", "sobjects/Contact", {"LastName": "Own-call"}),
        (r"/query\?", "PATCH", "sobjects/Billing__c/ExternalId__c/x", {"CardNumber__c": "4111"}),
        ("/describe", "POST", "quickActions/NewContact", {"record": {"LastName": "Own-call"}}),
    ],
)
def test_an_error_on_a_look_up_is_passed_on(org, error, failing, method, path, body):
    org.sandbox.fail_next("GET", failing, error[0])
    reply = org.call(method, path, json=body, headers=org.new_user)
    assert error_code(reply) == error
    assert reply.json()[0]["message"].startswith(("TotalRequests Limit exceeded.", "Server temporarily"))


def test_soap_gets_it_as_a_fault(org):
    org.sandbox.fail_next("GET", "/describe", 403)
    body = soap.envelope(f"<create>{soap.record('Contact', LastName='x')}</create>", session=org.new_session)
    reply = org.call("POST", soap.PARTNER, data=body, headers=soap.HEADERS)
    assert [soap.fault(reply)] == soap.texts(reply, "exceptionCode") == ["REQUEST_LIMIT_EXCEEDED"]


def test_an_error_page_is_not_taken_for_a_missing_object(org):
    org.sandbox.fixed[f"{DATA}/sobjects/contact/describe"] = lambda: web.Response(status=404, text="<p>Down")
    assert error_code(create(org)) == (502, "CPOD_UPSTREAM_FAILED")
    org.sandbox.fixed.clear()
    assert create(org).status_code == 201


@pytest.mark.parametrize("error", [*ERRORS, (404, "NOT_FOUND")])
def test_an_error_on_asking_about_a_job_is_passed_on(org, error):
    job = bulk.open_job(org, direct=True)
    org.sandbox.fail_next("GET", "/jobs/ingest/", error[0])
    assert error_code(bulk.upload(org, job, "CardNumber__c\n4111\n")) == error


def test_bulk_1_gets_a_limit_by_its_own_code(org):
    job = bulk.open_v1_job(org, "CSV", "Contact")
    org.sandbox.fail_next("GET", "/describe", 403)
    headers = org.new_user | {"Content-Type": "text/csv"}
    reply = org.call("POST", f"{bulk.ASYNC}{job}/batch", data="LastName\nx\n", headers=headers)
    assert soap.texts(reply, "exceptionCode") == ["ExceededQuota"]


def test_a_job_does_not_look_finished_while_a_limit_keeps_its_keys_unbound(org):
    job = bulk.open_job(org)
    bulk.upload(org, job, "CardNumber__c\n4111\n")
    bulk.close_job(org, job)
    org.sandbox.fail_next("GET", "/successfulResults", 403)
    assert error_code(org.call("GET", job)) == LIMIT
    assert org.call("GET", job).json()["state"] == "JobComplete"
