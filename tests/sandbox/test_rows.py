import gzip
import zlib

import pytest


def code(response):
    return response.status_code, response.json()[0]["errorCode"]


def test_values_are_stored_as_salesforce_stores_them(api, sandbox):
    contact = api.create(
        "contact", lastname=" Lee ", FIRSTNAME="Ann", Email="A@B.Org", Title="", MailingCity="Ulm"
    )
    (row,) = sandbox.rows("Contact")
    assert (row["Name"], row["Email"], row["Title"]) == ("Ann Lee", "a@b.org", None)
    for spelling in (contact, contact[:15], contact.lower()):
        record = api.get(f"/services/data/latest/SOBJECTS/CONTACT/{spelling}/?fields=mailingaddress").json()
        assert (record["MailingAddress"]["city"], record["Id"]) == ("Ulm", contact)


@pytest.mark.parametrize(
    ("values", "error", "echo"),
    [
        ({"FirstName": "x" * 41}, "STRING_TOO_LONG", "x" * 41),
        ({"FirstName": "😀" * 21}, "STRING_TOO_LONG", "😀"),
        ({"Email": "nobody"}, "INVALID_EMAIL_ADDRESS", "nobody"),
        ({"LastName": " "}, "REQUIRED_FIELD_MISSING", "[LastName]"),
        ({"Name": "x"}, "INVALID_FIELD_FOR_INSERT_UPDATE", "Name"),
        ({"AccountId": "003000000000001"}, "MALFORMED_ID", "003000000000001"),
        ({"AccountId": "001000000000001"}, "INVALID_CROSS_REFERENCE_KEY", ""),
        ({"Account": {"ExternalId__c": "gone"}}, "INVALID_FIELD", "gone"),
        ({"Birthdate": "2020-13-01"}, "JSON_PARSER_ERROR", "2020-13-01"),
        ({"Title": ["x"]}, "JSON_PARSER_ERROR", ""),
    ],
)
def test_a_bad_record_is_rejected_whole(api, sandbox, values, error, echo):
    response = api.post("sobjects/Contact", json={"LastName": "Lee"} | values)
    assert code(response) == (400, error)
    assert echo in response.json()[0]["message"]
    assert sandbox.rows("Contact") == sandbox.rows("ContactHistory") == []


def test_external_ids_ignore_case_and_are_unique(api, sandbox):
    account = api.create("Account", Name="Acme", ExternalId__c="A")
    url = "sobjects/Billing__c/SSN__c/a%2Fb+c%20d"
    assert api.patch(url, json={"Account__r": {"ExternalId__c": "a"}}).status_code == 201
    assert api.patch(url.upper(), json={"CardNumber__c": "41", "Amount__c": 8e7}).json()["created"] is False
    record = api.get(url)
    assert '"Amount__c":8.0E7' in record.text
    assert [record.json()[name] for name in ("SSN__c", "Account__c", "CardCopy__c")] == [
        "a/b+c d",
        account,
        "41",
    ]
    assert code(api.patch(url, json={"SSN__c": "x"})) == (400, "INVALID_FIELD")
    assert code(api.post("sobjects/Billing__c", json={"SSN__c": "A/B+C D"})) == (400, "DUPLICATE_VALUE")
    assert api.delete(url).status_code == 204
    assert code(api.patch(f"{url}?updateOnly=true", json={})) == (404, "NOT_FOUND")


def test_a_key_with_several_matches_lists_them(api):
    ids = [api.create("Contact", LastName=name, Email="a@b.org") for name in "xy"]
    response = api.patch("sobjects/Contact/Email/a@b.org", json={"Title": "t"})
    assert (response.status_code, [url[-18:] for url in response.json()]) == (300, ids)


def test_overrides_write_and_history_remembers(api, sandbox):
    url = "sobjects/Lead/" + api.create("Lead", LastName="a", Company="c")
    api.post(f"{url}?_HttpMethod=PATCH", json={"LastName": "b"})
    api.post(url, json={"Description": "long"}, headers={"X-HTTP-Method-Override": "PATCH"})
    history = [(row["Field"], row["OldValue"], row["NewValue"]) for row in sandbox.rows("LeadHistory")]
    assert history == [("created", None, None), ("LastName", "a", "b"), ("Description", None, None)]


def test_deleting_fills_the_recycle_bin_and_a_backup_undoes_it(api, sandbox):
    account = api.create("Account", Name="Acme", ExternalId__c="a")
    api.create("Contact", LastName="Lee", AccountId=account)
    api.create("Billing__c", Account__c=account)
    backup = sandbox.backup()
    api.delete(f"sobjects/Account/{account}")
    assert api.query("SELECT Id FROM Contact")["records"] == []
    assert api.query("SELECT IsDeleted FROM Contact", "queryAll")["records"][0]["IsDeleted"] is True
    assert sandbox.rows("Billing__c")[0]["Account__c"] is None
    api.create("Account", Name="Later", ExternalId__c="a")
    sandbox.restore(backup)
    assert api.get("sobjects/Account/ExternalId__c/a").json()["Name"] == "Acme"
    assert len(sandbox.rows("Account", deleted=True)) == len(sandbox.rows("Contact")) == 1


@pytest.mark.parametrize(("coding", "codec"), [("gzip", gzip), ("deflate", zlib)])
def test_compression_works_both_ways(api, sandbox, coding, codec):
    body = b'{"Name":"Acme"}'
    headers = {"Content-Type": "application/json", "Content-Encoding": coding, "Accept-Encoding": coding}
    response = api.post("sobjects/Account?x=%20", data=codec.compress(body), headers=headers)
    assert (response.json()["success"], response.headers["Content-Encoding"]) == (True, coding)
    assert response.headers["Sforce-Limit-Info"].startswith("api-usage=1/")
    (seen,) = sandbox.requests
    assert (seen.method, seen.target, seen.body) == (
        "POST",
        "/services/data/v59.0/sobjects/Account?x=%20",
        body,
    )
    assert api.post("sobjects/Account", data=body, headers=headers).status_code == 400


def test_limits_of_the_wire(api):
    room = 16_384 - len("/services/data/v59.0/limits?")
    assert [api.get("limits?" + "x" * size).status_code for size in (room, room + 1)] == [200, 414]
    assert api.get("/services/data/v30.0/limits").status_code == 410
    assert api.put("sobjects/Account").status_code == 405
    assert api.post("sobjects/Account", data={"Name": "x"}).status_code == 415
    for body in ("{", "[]", "[" * 500 + "]" * 500):
        response = api.post("composite", data=body, headers={"Content-Type": "application/json"})
        assert code(response) == (400, "JSON_PARSER_ERROR")
