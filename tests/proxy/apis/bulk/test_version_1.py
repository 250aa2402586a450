"""Bulk API 1.0 through a running proxy."""

import io
import json
import zipfile

import pytest

from tests.support.bulk import ASYNC, NAMESPACE, catalog, id_in, is_bound, open_v1_job, v1

XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
# The middle record fails, so that results have to be matched by position.
BATCHES = {
    "CSV": 'Name,Amount__c,CardNumber__c\r\nCSV,8.0E7,"v1 <&> 1"\r\n\r\nCSV,x,v1 lost\r\nCSV,,v1 3\r\n',
    "JSON": '[{"attributes": {"type": "Billing__c"}, "Name": "JSON", "Amount__c": 8.0E7, '
    '"CardNumber__c": "v1 <&> 1"},\n {"Amount__c": "x", "CardNumber__c": "v1 lost"}, '
    '{"Name": "JSON", "Notes__c": null, "CardNumber__c": "v1 3"}]',
    "XML": f'<sObjects xmlns="{NAMESPACE}" {XSI}><sObject><Name>XML</Name><Amount__c>8.0E7</Amount__c>'
    "<CardNumber__c>v1 <![CDATA[<&>]]><!-- v1 aside --> 1</CardNumber__c></sObject>"
    "<sObject><Amount__c>x</Amount__c><CardNumber__c>v1 lost</CardNumber__c></sObject>"
    '<sObject><Name>XML</Name><Notes__c xsi:nil="true"/><CardNumber__c>v1 3</CardNumber__c></sObject>'
    "</sObjects>",
}


def batches_of(stack, job):
    sent = stack.sandbox.requests
    return [seen.body for seen in sent if seen.method == "POST" and seen.target.endswith(f"{job}/batch")]


def test_simple_salesforce_inserts_updates_upserts_queries_and_deletes(stack):
    billing = stack.client().bulk.Billing__c
    records = [{"Name": "ss1", "SSN__c": f"ss1-ssn-{n}", "CardNumber__c": f"ss1-card-{n}"} for n in range(5)]
    results = billing.insert(records, batch_size=2, include_detailed_results=True)
    assert [result["CardNumber__c"] for result in results] == [each["CardNumber__c"] for each in records]
    ids = [result["id"] for result in results]
    billing.update([{"Id": ids[0], "CardNumber__c": "ss1-new-0"}])
    (upserted,) = billing.upsert([{"SSN__c": "ss1-ssn-1", "CardNumber__c": "ss1-new-1"}], "SSN__c")
    assert (upserted["id"], upserted["created"]) == (ids[1], False)
    assert all(is_bound(stack, record_id) for record_id in ids)
    billing.delete([{"Id": record_id} for record_id in ids[2:]])
    found = billing.query("SELECT CardNumber__c FROM Billing__c WHERE SSN__c IN ('ss1-ssn-0', 'ss1-ssn-1')")
    assert sorted(record["CardNumber__c"] for record in found) == ["ss1-new-0", "ss1-new-1"]
    assert [stack.places_holding(text) for text in ("ss1-ssn", "ss1-card", "ss1-new")] == [[], [], []]


@pytest.mark.parametrize(("form", "polled"), [("CSV", ""), ("JSON", "/batch"), ("XML", "/batch/{}/result")])
def test_each_format_is_encrypted_bound_and_decrypted(stack, form, polled):
    job = open_v1_job(stack, form, direct=form != "CSV")
    batch = id_in(v1(stack, "POST", f"{job}/batch", BATCHES[form], form))
    assert v1(stack, "GET", job + polled.format(batch)).status_code == 200
    ids = [row["Id"] for row in stack.sandbox.rows("Billing__c") if row["Name"] == form]
    assert [stack.read("Billing__c", each)["CardNumber__c"] for each in ids] == ["v1 <&> 1", "v1 3"]
    assert all(is_bound(stack, each) for each in ids)
    assert catalog(stack, "SELECT 1 FROM bulk_keys WHERE batch_id = ?", batch[:15]) == []
    assert b"8.0E7" in batches_of(stack, job)[0]
    assert "v1 lost" in v1(stack, "GET", f"{job}/batch/{batch}/request").text
    assert stack.places_holding("v1 lost") == stack.places_holding("v1 aside") == []

    job = open_v1_job(stack, form, operation="query")
    soql = f"SELECT CardNumber__c FROM Billing__c WHERE Name = '{form}'"
    results = f"{job}/batch/{id_in(v1(stack, 'POST', f'{job}/batch', soql, form))}/result"
    listed = v1(stack, "GET", results).text
    file = v1(stack, "GET", f"{results}/{listed[listed.index('752') :][:15]}").text
    assert ("v1 &lt;&amp;&gt; 1" if form == "XML" else "v1 <&> 1") in file


@pytest.mark.parametrize(
    ("form", "data"),
    [
        ("JSON", '\ufeff [ {"Name" : "\\u0061", "Amount__c": 8.0E7} ,{}\n]\n'),
        ("JSON", "[ ]"),
        ("XML", f"<sObjects xmlns='{NAMESPACE}'>\r\n<sObject><Name>&#97;</Name></sObject></sObjects>"),
    ],
)
def test_a_batch_with_nothing_to_protect_passes_byte_for_byte(stack, form, data):
    job = open_v1_job(stack, form)
    id_in(v1(stack, "POST", f"{job}/batch", data, form))
    assert batches_of(stack, job) == [data.encode()]


@pytest.mark.parametrize(
    ("form", "data"),
    [
        ("JSON", '[{"Name": "a"}] "4111"'),
        ("JSON", '[{"CardNumber__c": "1", "cardnumber__c": "4111"}]'),
        ("JSON", '[{"attributes": {"type": "Account"}, "Name": "4111"}]'),
        ("JSON", '[{"attributes": {"url": "/sobjects/Billing__c/SSN__c/4111"}}]'),
        ("JSON", '{"CardNumber__c": "4111"}'),
        ("XML", '<!DOCTYPE a [<!ENTITY b "4111">]><sObjects/>'),
        ("XML", '<sObjects><sObject CardNumber__c="4111"/></sObjects>'),
        ("XML", "<sObjects><sObject>4111</sObject></sObjects>"),
        ("XML", "<sObjects><sObject><SSN__c>1</SSN__c><ssn__c>4111</ssn__c></sObject></sObjects>"),
        ("CSV", '[{"CardNumber__c": "4111"}]'),
    ],
)
def test_a_doubtful_batch_is_refused_in_the_shape_of_this_api(stack, form, data):
    job = open_v1_job(stack, form)
    reply = v1(stack, "POST", f"{job}/batch", data, form)
    assert (reply.status_code, batches_of(stack, job)) == (400, [])
    assert ('"exceptionCode"' if form == "JSON" else "<exceptionCode>") in reply.text
    assert "4111" not in reply.text


def test_a_batch_that_encryption_makes_too_large_is_not_sent(stack):
    job = open_v1_job(stack, "JSON")
    data = json.dumps([{"Notes__c": "n" * 90_000}] * 100)
    reply = v1(stack, "POST", f"{job}/batch", data, "JSON")
    assert (reply.json()["exceptionCode"], batches_of(stack, job)) == ("CPOD_TOO_LARGE", [])
    assert "10,000,000 bytes" in reply.json()["exceptionMessage"]


@pytest.mark.parametrize(
    ("object_name", "records", "is_sent"),
    [("Account", "Name\na\n", True), ("Account", "SSN__c\n1\n", False), ("Billing__c", "Name\na\n", False)],
)
def test_a_zip_batch_passes_only_if_it_has_nothing_to_protect(stack, object_name, records, is_sent):
    # The sandbox makes no ZIP jobs, so the catalog is told that this is one.
    job = open_v1_job(stack, "CSV", object_name)
    catalog(stack, "UPDATE bulk_jobs SET content_type = 'ZIP_CSV' WHERE id = ?", job[1:16])
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("request.txt", records)
    reply = v1(stack, "POST", f"{job}/batch", archive.getvalue(), "ZIP_CSV")
    expected = (201, [archive.getvalue()]) if is_sent else (400, [])
    assert (reply.status_code, batches_of(stack, job)) == expected


def test_a_bad_session_gets_what_salesforce_would_say(stack):
    headers = {"X-SFDC-Session": "stale", "Authorization": None, "Content-Type": "application/json"}
    replies = [stack.call("POST", ASYNC, data="{}", headers=headers, direct=way) for way in (True, False)]
    assert {(reply.status_code, reply.json()["exceptionCode"]) for reply in replies} == {
        (400, "InvalidSessionId")
    }
