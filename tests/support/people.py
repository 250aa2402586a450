"""People with distinct values, and what a reader gets of them."""

import itertools

FIELDS = ("LastName", "Email", "Phone", "Description")
GONE = {"LastName": "[deleted]", "Email": None, "Phone": None, "Description": None}
_NUMBERS = itertools.count(1)


def person(name):
    number = next(_NUMBERS)
    return {
        "LastName": f"{name}son-{number}",
        "Email": f"{name.lower()}{number}@example.com",
        "Phone": f"+1 555 {number:07}",
        "Description": f"Notes on {name} {number}",
    }


def shown(stack, object_name, record_id):
    """The record's values through the proxy, even if it is in the recycle bin."""
    soql = f"SELECT {', '.join(FIELDS)} FROM {object_name} WHERE Id = '{record_id}'"
    (record,) = stack.call("GET", "queryAll", params={"q": soql}).json()["records"]
    return {name: record[name] for name in FIELDS}


def newest(stack, object_name):
    return max(row["Id"] for row in stack.sandbox.rows(object_name))


def as_csv(*records):
    return "\n".join([",".join(records[0]), *(",".join(record.values()) for record in records)]) + "\n"


def revealed(stack, stored):
    """What the proxy makes of a stored text when it turns up again, as after a restore of the org."""
    account = stack.create("Account", direct=True, Name="Restored", Description=stored)
    return stack.read("Account", account)["Description"]
