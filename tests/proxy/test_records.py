"""Writes and reads through a running proxy, beside what Salesforce stores."""

import gzip
import json
import re
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import catalogs
from tests.support.stack import DATA, error_code

CARD = "4111 1111 1111 1111"


def key_of(token):
    assert token.startswith("cpod1~")
    return token[6:20]


def bound_keys(stack, record_id):
    return [
        key
        for (key,) in catalogs.query(
            stack, "SELECT key_ref FROM bindings WHERE record_id = ?", record_id[:15]
        )
    ]


def assert_encrypted_and_bound(stack, record_id, card=CARD):
    assert stack.read("Billing__c", record_id)["CardNumber__c"] == card
    assert bound_keys(stack, record_id) == [key_of(stack.stored("Billing__c", record_id)["CardNumber__c"])]


def billing(**fields):
    return {"attributes": {"type": "Billing__c"}, "CardNumber__c": CARD, **fields}


def part(name, method, path, body=None):
    return {
        "referenceId": name,
        "method": method,
        "url": f"{DATA}/{path}",
        **({"body": body} if body else {}),
    }


def test_simple_salesforce_sees_values_and_salesforce_sees_tokens(stack):
    client = stack.client()
    person = {
        "FirstName": "Zoë",
        "LastName": "O'Hara",
        "Email": "Zoe@Example.com",
        "MailingPostalCode": "N1 9GU",
    }
    record_id = client.Contact.create(person)["id"]

    read = client.Contact.get(record_id)
    assert {name: read[name] for name in person} == person | {"Email": "zoe@example.com"}
    assert read["Name"] == "Zoë O'Hara"
    assert read["MailingAddress"]["postalCode"] == "N1 9GU"
    rows = client.query(f"SELECT Name FROM Contact WHERE Id = '{record_id}' AND Email != null")["records"]
    assert [row["Name"] for row in rows] == ["Zoë O'Hara"]
    stored = stack.stored("Contact", record_id)
    assert re.fullmatch(r"cpod0[a-z2-7]{15}", stored["MailingPostalCode"])
    assert re.fullmatch(r"cpod0[a-z2-7]{15}@cpod\.invalid", stored["Email"])
    assert stack.places_holding("O'Hara") == []


def test_a_record_keeps_its_key_and_no_two_share_a_token(stack):
    first, second = (stack.create("Billing__c", CardNumber__c=CARD) for _ in range(2))
    token = stack.stored("Billing__c", first)["CardNumber__c"]
    assert key_of(token) != key_of(stack.stored("Billing__c", second)["CardNumber__c"])

    for spelling in (first, first[:15]):
        assert (
            stack.call("PATCH", f"sobjects/Billing__c/{spelling}", json={"cardnumber__C": CARD}).status_code
            == 204
        )
        assert stack.stored("Billing__c", first)["CardNumber__c"] == token
    assert_encrypted_and_bound(stack, first)


def test_an_upsert_takes_a_new_key_only_for_a_changed_value(stack):
    client = stack.client()
    assert client.Billing__c.upsert("ExternalId__c/it's-1", {"CardNumber__c": "old"}) == 201
    assert client.Billing__c.upsert("ExternalId__c/IT'S-1", {"CardNumber__c": CARD}) == 200
    body = {"records": [billing(ExternalId__c="it's-1"), billing(ExternalId__c="it's-2")]}
    old, new = (
        each["id"]
        for each in stack.call("PATCH", "composite/sobjects/Billing__c/ExternalId__c", json=body).json()
    )
    assert_encrypted_and_bound(stack, new)
    assert stack.read("Billing__c", old)["CardNumber__c"] == CARD
    assert len(bound_keys(stack, old)) == 2
    assert key_of(stack.stored("Billing__c", old)["CardNumber__c"]) in bound_keys(stack, old)


def test_racing_first_updates_of_an_older_record_agree_on_one_key(stack):
    record_id = stack.create("Billing__c", direct=True, Name="older")
    with ThreadPoolExecutor(8) as pool:
        update = {"CardNumber__c": CARD}
        replies = pool.map(
            lambda _: stack.call("PATCH", f"sobjects/Billing__c/{record_id}", json=update), range(8)
        )
        assert {reply.status_code for reply in replies} == {204}
    sent = {
        seen.body for seen in stack.sandbox.requests if seen.method == "PATCH" and record_id in seen.target
    }
    assert len(sent) == 1


def test_every_composite_form_encrypts_and_binds(stack):
    row = {"CardNumber__c": CARD}
    collection = stack.call("POST", "composite/sobjects", json={"records": [billing(), billing()]}).json()
    batch = {"batchRequests": [{"method": "Post", "url": "v59.0/sobjects/Billing__c", "richInput": row}]}
    batched = stack.call("POST", "composite/batch", json=batch).json()["results"][0]["result"]
    chain = [
        part("account", "POST", "sobjects/Account", {"Name": "Chain"}),
        part(
            "bill", "POST", "sobjects/Billing__c", {"Account__c": "@{account.id}", "CardNumber__c": "first"}
        ),
        part("again", "PATCH", "sobjects/Billing__c/@{bill.id}", row),
    ]
    chained = stack.call("POST", "composite", json={"compositeRequest": chain}).json()["compositeResponse"]
    graph = {"graphs": [{"graphId": "g", "compositeRequest": chain}]}
    graphed = stack.call("POST", "composite/graph", json=graph).json()["graphs"][0]["graphResponse"]
    child = billing(attributes={"type": "Billing__c", "referenceId": "child"})
    root = {
        "attributes": {"type": "Account", "referenceId": "root"},
        "Name": "T",
        "Billings__r": {"records": [child]},
    }
    tree = stack.call("POST", "composite/tree/Account", json={"records": [root]}).json()["results"]

    for result in (
        *collection,
        batched,
        chained[1]["body"],
        graphed["compositeResponse"][1]["body"],
        tree[1],
    ):
        assert_encrypted_and_bound(stack, result["id"])


def test_update_of_a_queried_record_is_bound_afterwards(stack):
    record_id = stack.create("Billing__c", direct=True, Name="by-query")
    chain = [
        part("found", "GET", "query?q=SELECT Id FROM Billing__c WHERE Name = 'by-query'"),
        part("save", "PATCH", "sobjects/Billing__c/@{found.records[0].Id}", {"CardNumber__c": CARD}),
    ]
    stack.call("POST", "composite", json={"compositeRequest": chain}).raise_for_status()
    assert_encrypted_and_bound(stack, record_id)


@pytest.mark.parametrize("body", [{"CardNumber__c": "@{a.Name}"}, {"Name": "@{b.CardNumber__c}"}])
def test_references_into_or_out_of_a_protected_field_are_refused(stack, body):
    chain = [
        part("a", "GET", "sobjects/Account/001000000000001AAA"),
        part("b", "GET", "sobjects/Billing__c/a00000000000001AAA"),
        part("c", "POST", "sobjects/Billing__c", body),
    ]
    reply = stack.call("POST", "composite", json={"compositeRequest": chain})
    assert error_code(reply) == (400, "CPOD_UNSUPPORTED_REFERENCE")


@pytest.mark.parametrize(
    ("encoding", "compress"),
    [
        ("gzip", gzip.compress),
        ("deflate", zlib.compress),
        ("deflate", lambda data: zlib.compress(data, wbits=-15)),
    ],
)
def test_compressed_overridden_update(stack, encoding, compress):
    record_id = stack.create("Billing__c", CardNumber__c="old")
    reply = stack.call(
        "POST",
        f"sobjects/Billing__c/{record_id}?_HttpMethod=PATCH",
        data=compress(json.dumps({"CardNumber__c": CARD}).encode()),
        headers={"Content-Encoding": encoding, "Content-Type": "application/json"},
    )
    assert reply.status_code == 204
    assert_encrypted_and_bound(stack, record_id)


def test_unprotected_bodies_pass_as_they_came_and_numbers_keep_their_text(stack):
    headers = {"Content-Type": "application/json"}
    plain = b'{ "Name" : "caf\\u00e9",\n "Amount__c": 8.0E7, "CardNumber__c": null }'
    stack.call("POST", "sobjects/Billing__c", data=plain, headers=headers).raise_for_status()
    assert stack.sandbox.requests[-1].body == plain

    mixed = b'{"Amount__c": 8.0E7, "CardNumber__c": 411111111111111111}'
    record_id = stack.call("POST", "sobjects/Billing__c", data=mixed, headers=headers).json()["id"]
    assert b":8.0E7," in stack.sandbox.requests[-1].body
    assert_encrypted_and_bound(stack, record_id, "411111111111111111")


@pytest.mark.parametrize(
    "fields",
    [
        {"FirstName": "x" * 41},
        {"FirstName": "😀" * 21},
        {"FirstName": "😀" * 20},
        {"FirstName": "  padded \n"},
        {"FirstName": "   "},
        {"LastName": ""},
        {"Email": "no at sign"},
        {"Email": "x" * 80 + "@example.com"},
        {"Description": "é" * 32_000},
        {"FirstName": "cpod0aaaaaaaaaaaaaaa"},
        {"Name": "Read Only"},
    ],
    ids=lambda fields: ascii(fields)[:30],
)
def test_validation_matches_salesforce_alone_and_in_a_collection(stack, fields):
    def outcome(direct):
        record = {"LastName": "Valid", **fields}
        alone = stack.call("POST", "sobjects/Contact", json=record, direct=direct).json()
        if isinstance(alone, list):
            seen = [alone[0]["errorCode"]]
        else:
            seen = [stack.read("Contact", alone["id"], direct=direct)[name] for name in fields]
        if "Name" not in fields:
            both = [{"attributes": {"type": "Contact"}, **row} for row in (record, {"LastName": "Fine"})]
            results = stack.call("POST", "composite/sobjects", json={"records": both}, direct=direct).json()
            seen += [[error["statusCode"] for error in result["errors"]] for result in results]
        return seen

    assert outcome(direct=False) == outcome(direct=True)


def test_forbidden_field_is_refused_unless_null(stack):
    reply = stack.call("POST", "sobjects/Billing__c", json={"cvv__c": "123"})
    assert error_code(reply) == (400, "CPOD_FORBIDDEN_FIELD")
    assert stack.call("POST", "sobjects/Billing__c", json={"CVV__c": None}).status_code == 201


@pytest.mark.parametrize("marker", ["[unreadable]", "[restricted]", "****1111"])
def test_a_marker_written_back_leaves_the_value_alone(stack, marker):
    record_id = stack.create("Billing__c", CardNumber__c=CARD)
    reply = stack.call(
        "PATCH", f"sobjects/Billing__c/{record_id}", json={"CardNumber__c": marker, "Name": "new"}
    )
    assert (reply.status_code, reply.headers["Cpod-Skipped"]) == (204, "1")
    assert stack.read("Billing__c", record_id)["Name"] == "new"
    assert_encrypted_and_bound(stack, record_id)


def test_damaged_tokens_spoil_only_their_own_field(stack):
    token = stack.stored("Billing__c", stack.create("Billing__c", Name="damage", CardNumber__c=CARD))[
        "CardNumber__c"
    ]
    flipped = token[:40] + ("A" if token[40] != "A" else "B") + token[41:]
    for damaged in (flipped, token[:-9], token[:-1] + "A", "cpod0" + "a" * 15, "cpod1~" + "A" * 82 + "~"):
        stack.create("Billing__c", direct=True, Name="damage", CardNumber__c=damaged)

    query = "SELECT CardNumber__c FROM Billing__c WHERE Name = 'damage' ORDER BY Id"
    reply = stack.call("GET", "query", params={"q": query})
    assert [row["CardNumber__c"] for row in reply.json()["records"]] == [CARD] + ["[unreadable]"] * 5
    assert reply.headers["Cpod-Unreadable"] == "5"


def test_a_token_that_the_caller_sends_is_never_decrypted(stack):
    secret = "oracle-5105"
    token = stack.stored("Billing__c", stack.create("Billing__c", CardNumber__c=secret))["CardNumber__c"]
    escaped = "".join(f"\\u{ord(char):04x}" for char in token)
    echo = stack.call(
        "POST",
        "sobjects/Account",
        data=f'{{"Name": "x", "ParentId": "{escaped}"}}',
        headers={"Content-Type": "application/json"},
    )
    assert token in echo.text

    copy = stack.create("Billing__c", CardNumber__c=token)
    assert stack.read("Billing__c", copy)["CardNumber__c"] == token


def test_pages_and_history_decrypt_without_knowing_the_query(stack):
    client = stack.client()
    names = [f"Page {number}" for number in range(210)]
    for start in (0, 200):
        rows = [
            {"attributes": {"type": "Contact"}, "LastName": name, "Title": "paged"}
            for name in names[start:][:200]
        ]
        saved = stack.call("POST", "composite/sobjects", json={"records": rows}).json()
    query = "SELECT LastName FROM Contact WHERE Title = 'paged' ORDER BY Id"
    paged = client.query_all(query, headers={"Sforce-Query-Options": "batchSize=200"})
    assert [row["LastName"] for row in paged["records"]] == names
    # The second page came through cpod, whose port is not 443.
    assert stack.sandbox.requests[-1].target.endswith("-200")

    client.Contact.update(saved[0]["id"], {"LastName": "Renamed"})
    history = client.query(
        f"SELECT OldValue, NewValue FROM ContactHistory WHERE ContactId = '{saved[0]['id']}'"
    )
    assert ("Page 200", "Renamed") in [(row["OldValue"], row["NewValue"]) for row in history["records"]]


def test_an_unknown_session_gets_the_401_that_makes_clients_log_in_again(stack):
    stranger = {"Authorization": "Bearer nobody"}
    reply = stack.call("POST", "sobjects/Billing__c", json={"CardNumber__c": "unseen-77"}, headers=stranger)
    assert error_code(reply) == (401, "INVALID_SESSION_ID")
    assert stack.places_holding("unseen-77") == []
