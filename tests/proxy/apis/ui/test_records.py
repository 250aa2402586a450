import pytest

from tests.support.stack import error_code

RAW = {"X-Chatter-Entity-Encoding": "false"}


def keeps_its_key(stack, record_id, card):
    """An unchanged value gives the same token only under the key that is bound to the record."""
    before = stack.stored("Billing__c", record_id)["CardNumber__c"]
    stack.call("PATCH", f"sobjects/Billing__c/{record_id}", json={"CardNumber__c": card}).raise_for_status()
    return before.startswith("cpod") and stack.stored("Billing__c", record_id)["CardNumber__c"] == before


def test_a_record_is_created_updated_read_and_deleted(stack):
    body = {"apiName": "billing__C", "fields": {"cardnumber__c": "ui-planted-1"}}
    created = stack.call("POST", "ui-api/records", json=body).json()
    assert created["fields"]["CardNumber__c"]["value"] == "ui-planted-1"
    assert keeps_its_key(stack, created["id"], "ui-planted-1")
    path = f"ui-api/records/{created['id']}"
    stack.call("PATCH", path, json={"fields": {"CARDNUMBER__C": "ui-planted-2"}}).raise_for_status()
    read = stack.call("GET", f"{path}?fields=Billing__c.CardNumber__c").json()
    assert read["fields"]["CardNumber__c"]["value"] == "ui-planted-2"
    assert stack.call("DELETE", path).status_code == 204
    assert not stack.places_holding("ui-planted")


def test_a_decrypted_value_is_escaped_as_salesforce_escapes_others(stack):
    text = '<b>O\'Neil & "Co" \\'
    record = stack.create("Billing__c", Name=text, CardNumber__c=text)
    for headers, is_raw in (({}, False), (RAW, True)):
        fields = stack.call("GET", f"ui-api/records/{record}", headers=headers).json()["fields"]
        assert fields["CardNumber__c"] == fields["Name"]
        assert (fields["Name"]["value"] == text) == is_raw


def test_a_batch_binds_each_new_record(stack):
    old, gone = stack.create("Billing__c"), stack.create("Billing__c")
    new = [{"apiName": "Billing__c", "fields": {"CardNumber__c": f"batch-planted-{n}"}} for n in (0, 1)]
    operations = [
        {"type": "DELETE", "records": [{"fields": {"Id": gone}}]},
        {"type": "UPDATE", "records": [{"fields": {"Id": old, "CardNumber__c": "batch-planted-u"}}]},
        {"type": "CREATE", "records": new},
    ]
    results = stack.call("POST", "ui-api/records/batch", json={"operations": operations}).json()["results"]
    for result, end in zip(results[1:], "u01", strict=True):
        assert keeps_its_key(stack, result["result"]["id"], f"batch-planted-{end}")
    assert not stack.places_holding("batch-planted")


def test_quick_actions_create_and_update(stack):
    account = stack.create("Account", Name="A")
    action = "sobjects/Account/quickActions/NewBilling"
    defaults = stack.call("GET", f"{action}/defaultValues/{account}").json()
    body = {"contextId": account, "record": defaults | {"CardNumber__c": "action-planted"}}
    assert keeps_its_key(stack, stack.call("POST", action, json=body).json()["id"], "action-planted")

    contact = stack.call("POST", "quickActions/NewContact", json={"record": {"lastname": "action-planted"}})
    body = {"contextId": contact.json()["id"], "record": {"Phone": "action-planted-2"}}
    stack.call("POST", "sobjects/Contact/quickActions/Edit", json=body).raise_for_status()
    read = stack.read("Contact", body["contextId"])
    assert (read["LastName"], read["Phone"]) == ("action-planted", "action-planted-2")
    assert not stack.places_holding("action-planted")


CARD = {"CardNumber__c": "stray-planted"}
ID = "a00000000000001AAA"


@pytest.mark.parametrize(
    ("method", "path", "body", "code"),
    [
        ("POST", "ui-api/records", {"apiName": "Billing__c", **CARD}, "JSON_PARSER_ERROR"),
        ("POST", "ui-api/records", {"apiName": "Billing", "fields": CARD}, "NOT_FOUND"),
        ("PATCH", f"ui-api/records/{ID}", {"apiName": "Lead", "fields": CARD}, "INVALID_TYPE"),
        ("PATCH", f"ui-api/records/{ID}", {"fields": {"Id": "a00000000000002AAA", **CARD}}, "MALFORMED_ID"),
        ("PATCH", "ui-api/records/zzz000000000001", {"fields": CARD}, "NOT_FOUND"),
        ("DELETE", f"ui-api/records/{ID}", CARD, "CPOD_UNEXPECTED_BODY"),
        ("GET", "ui-api/lookups/Case/ContactId?q=stray-planted", None, "CPOD_ROUTE_REFUSED"),
        ("POST", "quickActions/Unknown", {"record": CARD}, "NOT_FOUND"),
        (
            "POST",
            "sobjects/Contact/quickActions/Edit",
            {"record": {"Phone": "stray-planted"}},
            "MALFORMED_ID",
        ),
    ],
)
def test_a_value_that_cannot_be_placed_stays_here(stack, method, path, body, code):
    assert error_code(stack.call(method, path, json=body))[1] == code
    assert not stack.places_holding("stray-planted")
