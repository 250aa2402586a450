"""Person accounts: one person, whom Salesforce shows as both an Account and a Contact.

The two records are the person's *halves*, and each has its own id. A field that both show has a *twin* in the
other half, as Account.PersonEmail has in Contact.Email. This module is the one place that pairs the fields,
and that says which half's policy governs a pair. Names are lower-case throughout.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from cpod.salesforce.plan import RecordWrite
from cpod.salesforce.schema import FieldSchema, ObjectSchema, PolicyFields

OTHER_HALF = {"account": "contact", "contact": "account"}
# By object, the field in which a half has the other's id.
ID_OF_OTHER_HALF = {"account": "personcontactid", "contact": "accountid"}
IS_PERSON = "ispersonaccount"
NAME_PARTS = ("salutation", "firstname", "middlename", "lastname", "suffix")

# Business accounts have these too, as fields of their own.
_SHARED = frozenset({"phone", "fax", "description", "ownerid", "owner", "currencyisocode"})
# How a custom field, a part of a custom address and a custom relationship end, on Contact and on Account.
_CUSTOM_ENDINGS = (("__c", "__pc"), ("__s", "__ps"), ("__r", "__pr"))
_WITHOUT_TWIN = frozenset({"id", "name", IS_PERSON, "account", "personcontact", *ID_OF_OTHER_HALF.values()})


@dataclass(eq=False, slots=True, kw_only=True)
class HalfWrite(RecordWrite):
    """What a client's write to an account or a contact does to one half. The request is edited through it."""

    whole: RecordWrite
    is_business: bool = False  # Whether its fields are known not to be a person account's.
    # By field, the length of the twin through which it is written, which may be the shorter of the two.
    max_lengths: Mapping[str, int] = field(default_factory=dict)


def whole_write(write: RecordWrite) -> RecordWrite:
    """The write as the request's parser planned it."""
    return write.whole if isinstance(write, HalfWrite) else write


def has_person_accounts(schema: ObjectSchema) -> bool:
    """Whether this is the describe of Account or Contact in an org that has person accounts."""
    link = ID_OF_OTHER_HALF.get(schema.name.lower())
    return IS_PERSON in schema.fields and link in schema.fields


def twin_of(object_name: str, name: str) -> str | None:
    """The name that this field would have in the other half. Only a describe tells whether it is there."""
    if object_name not in OTHER_HALF or name in _WITHOUT_TWIN:
        return None
    if name in _SHARED or name in NAME_PARTS:
        return name
    for endings in _CUSTOM_ENDINGS:
        ours, theirs = endings if object_name == "contact" else reversed(endings)
        if name.endswith(ours):
            return name.removesuffix(ours) + theirs
    if "__" in name:
        return None
    if object_name == "contact":
        return f"person{name}"
    twin = name.removeprefix("person")
    return twin if twin != name and twin_of("contact", twin) == name else None


def origins_with_twin(schema: ObjectSchema, shown: FieldSchema) -> list[str]:
    """A field's `object.field`, and then its twin's if it has one. It may have tokens made for either."""
    object_name, name = schema.name.lower(), shown.name.lower()
    twin = twin_of(object_name, name) if has_person_accounts(schema) else None
    return [f"{object_name}.{name}", *([f"{OTHER_HALF[object_name]}.{twin}"] if twin else [])]


def is_person_only(object_name: str, name: str) -> bool:
    """Whether only a person account can have a value in this field."""
    return object_name == "account" and name not in _SHARED and twin_of(object_name, name) is not None


def fields_governed_by_twin(object_name: str, policies: PolicyFields) -> Set[str]:
    """The object's fields that, in a person account, are under a policy for the other half.

    Where policies name both twins, Account's governs, since it is the one that is about accounts alone.
    """
    if (other := OTHER_HALF.get(object_name)) is None:
        return frozenset()
    twins = {twin for name in policies.fields_of(other) if (twin := twin_of(other, name))}
    return twins - set(policies.fields_of("account")) if object_name == "account" else twins
