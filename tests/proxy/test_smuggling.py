"""Tokens that a request hides from cpod, and secrets in the parts of a request that Salesforce ignores."""

import json

import pytest

from cpod.auth.jwt import PREFIX
from cpod.proxy.request.token_scanner import tokens_in
from tests.support.stack import BILLING, CONTACTS, deployed

SECRET = "078-05-1120"
JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("smuggling"), BILLING, CONTACTS) as stack:
        yield stack


@pytest.fixture(scope="module")
def token(running):
    return running.stored("Billing__c", running.create("Billing__c", Notes__c=SECRET))["Notes__c"]


@pytest.mark.parametrize("decoy", ["CPOD1~" + "A" * 18, "CPOD0" + "A" * 11, "&#x1", "\\u000", "%0"])
@pytest.mark.parametrize("second_letter", ["p", "\\u0070"])
def test_text_before_a_token_does_not_get_its_echo_decrypted(running, token, decoy, second_letter):
    body = json.dumps({"LastName": "Ng", "AccountId": decoy + token}).replace("cpod", f"c{second_letter}od")
    reply = running.call("POST", "sobjects/Contact", data=body, headers=JSON)
    assert SECRET not in reply.text
    assert token in reply.text


@pytest.mark.parametrize("escape", ["\\u006f", "\\U006F"])
def test_a_token_is_found_behind_the_escapes_of_a_query(token, escape):
    in_soql = token.replace("cpod", f"cp{escape}d")
    in_url = in_soql.replace("\\", "%5C")
    for sent in (in_url, json.dumps(in_soql), in_url.replace("%", "\\u0025"), in_soql.replace("\\", "&#92;")):
        assert tokens_in([sent.encode()]) == {token[:44].lower().encode()}, sent


def test_a_graphql_comment_is_not_sent_on(running):
    query = """mutation { uiapi { ContactCreate(input: {Contact: {
        # Phone: "555-0100-77"
        LastName: # was "Quillfeather"
          "No #1"
    }}) { Record { Id } } } } # 555-0100-77"""
    reply = running.call("POST", "graphql", json={"query": query}).json()
    record_id = reply["data"]["uiapi"]["ContactCreate"]["Record"]["Id"]
    assert running.read("Contact", record_id)["LastName"] == "No #1"
    assert running.places_holding("555-0100-77") == running.places_holding("Quillfeather") == []


def test_a_client_token_in_place_of_a_salesforce_credential_is_not_sent_on(running):
    ours = f"{PREFIX}misplaced"
    envelope = (
        '<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" xmlns="urn:partner.soap.sforce.com">'
        "<s:Header>{}</s:Header><s:Body>{}</s:Body></s:Envelope>"
    )
    calls = [
        (f"<SessionHeader><sessionId>{ours}</sessionId></SessionHeader>", "<getUserInfo/>"),
        ("", f"<login><username>ann</username><password>{ours}</password></login>"),
    ]
    xml = {"Content-Type": "text/xml", "SOAPAction": '""'}
    replies = [
        *(
            running.call("POST", "/services/Soap/u/59.0", data=envelope.format(*c), headers=xml)
            for c in calls
        ),
        running.call(
            "POST", "/services/oauth2/token", data={"grant_type": "password", "client_secret": ours}
        ),
    ]
    assert running.places_holding(ours) == []
    assert all("CPOD_TOKEN_MISPLACED" in reply.text for reply in replies)
