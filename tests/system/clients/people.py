"""Made-up records, and the policy that protects them."""

import csv
import io

# One more page than a query's first, and enough for CumulusCI to choose the Bulk API.
MANY = 2_100
# Every protected value holds this, so that one search finds any of them.
MARK = "Marigold"
POLICY = """
policy: people
objects:
  Contact:
    fields: {FirstName: {}, LastName: {}, Email: {search: true}, MailingStreet: {}, Description: {}}
  Lead:
    fields: {FirstName: {}, LastName: {}, Email: {search: true}, Description: {}}
  Billing__c:
    fields: {CardNumber__c: {}, SSN__c: {}, Notes__c: {}}
"""
_AWKWARD = ("plain", "O'Hara, Jr.", 'the "best"', "Zoë 山田 🌼", "<b>&amp;</b>", "back\\slash")


def person(number):
    awkward = _AWKWARD[number % len(_AWKWARD)]
    return {
        "FirstName": f"{MARK} {awkward}" if number % 7 else None,
        "LastName": f"{MARK} {number}",
        "Email": email(number),
        "Description": f"{MARK} wrote:\n{awkward}",
        "Title": f"Clerk {number}",
    }


def email(number):
    return f"{MARK.lower()}.{number}@example.org"


def contact(number, account_id):
    return person(number) | {
        "MailingStreet": f"{number} {MARK} Lane",
        "MailingCity": "Leeds",
        "Department": "Seeded",
        "AccountId": account_id,
    }


def bill(number, note="unpaid"):
    return {
        "Name": f"Bill {number}",
        "SSN__c": f"{MARK}-{number}",
        "CardNumber__c": f"{MARK} 4111 {number:04}",
        "Notes__c": f"{MARK} {note},\n{_AWKWARD[number % len(_AWKWARD)]}",
    }


def as_csv(records):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def from_csv(text):
    return list(csv.DictReader(io.StringIO(text)))


def only(names, records):
    """These fields of each record, with None for an empty one."""
    return [{name: record[name] or None for name in names} for record in records]
