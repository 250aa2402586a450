"""Features that an org has only if its administrator has turned them on.

Each adds fields to standard objects. The objects are defined once for a process, so while a feature is on,
every sandbox in the process has it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.objects import OBJECTS
from cpod.sandbox.org.schema import Field, Row, SObject

_ACCOUNT, _CONTACT = OBJECTS["Account"], OBJECTS["Contact"]
_NAME_PARTS = ("Salutation", "FirstName", "LastName")
_SHARED = ("Phone", "Fax", "Description", "OwnerId")  # Business accounts have these too.
_PREFIXED = (
    "Mailing",
    "Other",
    "MobilePhone",
    "HomePhone",
    "Email",
    "Title",
    "Department",
    "LeadSource",
    "Birthdate",
)
_PERSON_TITLE_LENGTH = 80  # Shorter than a contact's Title.
# A few of the values that the picklists have: each code, with the text that goes with it.
_CODES = {
    "State": {"CA": "California", "NY": "New York", "ON": "Ontario"},
    "Country": {"US": "United States", "CA": "Canada"},
}


@contextmanager
def person_accounts() -> Iterator[None]:
    """Turn on person accounts. An account that is created with a LastName is one, and has a contact."""
    flag = Field("IsPersonAccount", "boolean", required=True, writable=False, default=False)
    link = Field("PersonContactId", "reference", 18, writable=False, parent="Contact")
    own = [
        _on_account(field) for field in _CONTACT.fields if field.name not in _SHARED and _account_name(field)
    ]
    with _adding({_ACCOUNT: [flag, link, *own], _CONTACT: [flag]}):
        yield


@contextmanager
def state_and_country_picklists() -> Iterator[None]:
    """Turn on State and Country picklists. Each state and country gets a code that fills it."""
    added = {
        sobject: [
            Field(f"{field.name}Code", "picklist", 10, compound=field.compound, choices=tuple(codes))
            for field in sobject.fields
            for part, codes in _CODES.items()
            if field.compound and field.name.endswith(part)
        ]
        for sobject in OBJECTS.values()
    }
    with _adding(added):
        yield


def person_fields() -> dict[str, str]:
    """Each field of a person account that its contact has too, with its name there."""
    return {name: field.name for field in _CONTACT.fields if (name := _account_name(field))}


def person_only_fields() -> list[str]:
    """The fields that a business account must leave empty."""
    return [name for name in person_fields() if name not in _SHARED]


def with_address_codes(sobject: SObject, row: Row, old: Row) -> Row:
    """The row with each state or country and its code in step."""
    for field in sobject.address_codes:
        texts = _CODES["State" if field.name.endswith("StateCode") else "Country"]
        code, text = field.name, field.name.removesuffix("Code")
        if row.get(code) != old.get(code):
            row = row | {text: texts.get(row.get(code, ""))}
        elif row.get(text) != old.get(text):
            if row.get(text) not in (None, *texts.values()):
                message = f"There's a problem with this value. Choose a listed one: {text}"
                raise ApiError("FIELD_INTEGRITY_EXCEPTION", message, [text])
            row = row | {code: next((key for key in texts if texts[key] == row.get(text)), None)}
    return row


def _account_name(field: Field) -> str | None:
    if field.name in (*_NAME_PARTS, *_SHARED):
        return field.name
    if field.name.endswith("__c"):
        return field.name.removesuffix("c") + "pc"
    return f"Person{field.name}" if field.name.startswith(_PREFIXED) else None


def _on_account(field: Field) -> Field:
    return replace(
        field,
        name=_account_name(field) or "",
        length=_PERSON_TITLE_LENGTH if field.name == "Title" else field.length,
        required=False,
        id_lookup=field.external_id,
        compound=field.compound if field.compound in (None, "Name") else f"Person{field.compound}",
    )


@contextmanager
def _adding(fields: Mapping[SObject, Sequence[Field]]) -> Iterator[None]:
    before = {sobject: sobject.fields for sobject in fields}
    for sobject, added in fields.items():
        sobject.set_fields([*sobject.fields, *added])
    try:
        yield
    finally:
        for sobject, original in before.items():
            sobject.set_fields(original)
