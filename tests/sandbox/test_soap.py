import pytest
from lxml import etree

from cpod.sandbox.org.objects import OBJECTS
from cpod.sandbox.org.state import Org
from cpod.sandbox.org.writes import Writer
from tests.support.recordings import RECORDINGS, needs_recordings
from tests.support.soap import HEADERS, PARTNER, envelope, fault, record, texts


def soap(api, call, headers=""):
    return api.post(PARTNER, data=envelope(call, headers), headers=HEADERS)


def outline(body):
    """Names, namespaces and attributes in order, with the recorded org's fields under this one's names."""
    for recorded, local in ((b"StageName", b"Type"), (b"sf:Description", b"sf:Site")):
        body = body.replace(recorded, local)
    return [(element.tag, dict(element.attrib)) for element in etree.fromstring(body).iter()]


ACCOUNTS = [record("Account", Name="a", Type="b", ExternalId__c=key) for key in ("new", "old")]
QUERY = "<queryString>SELECT Id, Name, Type FROM Account</queryString>"
CALLS = {
    "create_response": f"<create>{ACCOUNTS[0]}</create>",
    "create_response_failure": f"<create>{ACCOUNTS[1]}</create>",
    "update_response": f"<update>{record('Account', Id='{id}', Name='c')}</update>",
    "update_response_failure": f"<update>{record('Account', Name='c')}</update>",
    "upsert_response": f"<upsert><externalIDFieldName>ExternalId__c</externalIDFieldName>"
    f"{''.join(ACCOUNTS)}</upsert>",
    "query_response": f"<query>{QUERY}</query>",
    "query_all_response": f"<queryAll>{QUERY}</queryAll>",
    "retrieve_response": "<retrieve><fieldList>Name,Site,Type</fieldList><sObjectType>Account</sObjectType>"
    "<ids>{id}</ids></retrieve>",
}


@needs_recordings
@pytest.mark.parametrize("name", CALLS)
def test_replies_have_the_recorded_shape(api, name):
    api.create("Account", Name="a", Type="b", ExternalId__c="old")
    reply = soap(api, CALLS[name].format(id=api.create("Account", Name="a", Type="b")))
    recorded = (RECORDINGS / "soapforce" / f"{name}.xml").read_bytes()
    assert outline(reply.content) == outline(recorded)


def test_all_or_none_and_faults(api, sandbox):
    header = "<AllOrNoneHeader><allOrNone>true</allOrNone></AllOrNoneHeader>"
    reply = soap(api, f"<create>{ACCOUNTS[0]}{record('Account')}</create>", header)
    assert texts(reply, "statusCode") == ["ALL_OR_NONE_OPERATION_ROLLED_BACK", "REQUIRED_FIELD_MISSING"]
    assert sandbox.rows("Account") == []
    assert fault(soap(api, "<login><username>a</username><password>b</password></login>")) == "INVALID_LOGIN"


def test_an_18_digit_number_is_exact(api):
    record_id = api.create("Billing__c", Big__c=999_999_999_999_999_999)
    assert api.get(f"sobjects/Billing__c/{record_id}").json()["Big__c"] == 999_999_999_999_999_999


def test_listeners_hear_only_what_is_committed():
    org, heard, account = Org("00D000000000001"), [], OBJECTS["Account"]
    org.listen(lambda change: heard.append((change.kind, change.new["Name"])))
    writer = Writer(org, org.default_user)
    record_id = writer.create(account, {"Name": "a"})
    with org.store.transaction() as transaction:
        writer.update(account, record_id, {"Name": "undone"})
        transaction.roll_back()
    writer.update(account, record_id, {"Name": "b"})
    writer.delete(account, record_id)
    assert heard == [("CREATE", "a"), ("UPDATE", "b"), ("DELETE", "b")]
