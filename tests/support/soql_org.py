"""Describes and coverage for tests of SOQL and exposure."""

import functools
import json

import pytest
import yaml

from cpod.salesforce.schema import ObjectSchema
from tests.support.recordings import RECORDINGS, SKIP_REASON


class Covered:
    def __init__(self, *names):
        self._pairs = [name.lower().split(".") for name in names]
        self.objects = {owner for owner, _ in self._pairs}
        self.field_names = {name for _, name in self._pairs}

    def fields_of(self, object_name):
        return {name for owner, name in self._pairs if owner == object_name}

    def label(self, object_name, field):
        return f"{object_name}.{field}"


class Org:
    """Remembers which objects were described."""

    def __init__(self, *schemas):
        self._schemas = {schema.name.lower(): schema for schema in schemas}
        self.described = set()

    def get(self, object_name):
        self.described.add(object_name.lower())
        return self._schemas.get(object_name.lower())


def schema(name, plain, *, parents=None, children=None, formulas=None, compounds=None):
    fields = [{"name": field} for field in ["Id", *plain.split()]]
    for relationship, targets in (parents or {}).items():
        lookup = relationship[:-1] + "c" if relationship.endswith("__r") else relationship + "Id"
        fields.append({"name": lookup, "relationshipName": relationship, "referenceTo": targets.split()})
    fields += [{"name": field, "calculatedFormula": text} for field, text in (formulas or {}).items()]
    for compound, parts in (compounds or {}).items():
        fields += [{"name": compound}, *({"name": p, "compoundFieldName": compound} for p in parts.split())]
    return ObjectSchema.from_describe(
        {
            "name": name,
            "fields": [{"type": "string", **field} for field in fields],
            "childRelationships": [
                {"relationshipName": key, "childSObject": child} for key, child in (children or {}).items()
            ],
        }
    )


def small_org():
    return Org(
        schema("Account", "Name Industry Phone", children={"Contacts": "Contact", "Bills__r": "Billing__c"}),
        schema(
            "Contact",
            "Email Phone Title",
            parents={"Account": "Account", "ReportsTo": "Contact", "Owner": "User"},
            children={"Cases": "Case"},
            compounds={"Name": "FirstName LastName", "MailingAddress": "MailingStreet MailingCity"},
        ),
        schema("Lead", "Email Company"),
        schema("User", "Email Name"),
        schema("Case", "Subject ContactEmail", parents={"Contact": "Contact", "Owner": "Group User"}),
        schema("Task", "Subject", parents={"Who": "Contact Lead", "What": "Account Billing__c"}),
        schema(
            "Billing__c",
            "Name SSN__c Amount__c Count__c",
            parents={"Contact__r": "Contact", "Owner": "Group User"},
            formulas={
                "Last4__c": "RIGHT(SSN__c, 4)",
                "Label__c": "'x' & last4__c",
                "Payer__c": "Contact__r.ReportsTo.FirstName",
                "Double__c": "Amount__c * 2 /* not SSN__c */ + LEN(\"SSN__c\") + LEN('it\\'s SSN__c')",
                "Loop__c": "Loop__c & Amount__c",
                "Hidden__c": "Invisible__r.Email",
                "OwnerMail__c": "Owner:User.Email",
                "MyMail__c": "$User.Email",
                "Setting__c": "$Setup.Keys__c.Secret__c",
            },
            compounds={"Home__c": "Home__Street__s Home__City__s"},
        ),
        schema(
            "Invoice__c",
            "Total__c",
            parents={"Bill__r": "Billing__c"},
            formulas={"Ref__c": "Bill__r.Label__c"},
        ),
    )


def recordings():
    if RECORDINGS is None:
        pytest.skip(SKIP_REASON)
    return RECORDINGS


@functools.cache
def _recorded_schema(name):
    (path,) = recordings().glob(f"CumulusCI/tests/*/GET_sobjects_{name}_describe.yaml")
    cassette = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    exchange = cassette.get("interactions", [cassette])[0]
    return ObjectSchema.from_describe(json.loads(exchange["response"]["body"]["string"]))


def recorded_org(*, person_accounts=False):
    account = "Account_PersonAccount" if person_accounts else "Account"
    return Org(*map(_recorded_schema, [account, "Contact", "Lead", "Case", "Opportunity"]))
