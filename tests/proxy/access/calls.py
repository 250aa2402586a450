"""Requests as one of the callers in `org.by`, or as a stranger (None)."""

CARD = "4111111111119876"


def call(org, who, method, path, **options):
    return org.call(method, path, headers=org.by.get(who), **options)


def bill(org, customer="acme", who="ann", **fields):
    fields = {"Name": customer, "CardNumber__c": CARD, **fields}
    reply = call(org, who, "POST", "sobjects/Billing__c", json=fields)
    assert reply.status_code == 201, reply.text
    return f"sobjects/Billing__c/{reply.json()['id']}"


def read(org, who, path):
    reply = call(org, who, "GET", path)
    assert reply.status_code == 200, reply.text
    return reply.json()


def query(org, who, soql):
    return call(org, who, "GET", "query", params={"q": soql})
