"""Trims, normalises and validates a value as Salesforce would on its way into a field.

Salesforce sees only the token of a protected value, so cpod must do this before it encrypts.
"""

import re
from typing import Any

from cpod.errors import Refusal
from cpod.salesforce.jsonbody import Number
from cpod.salesforce.schema import FieldSchema

_TEXT_TYPES = frozenset({"string", "textarea", "email", "phone", "url"})
_BLANKS = " \t\r\n\f\v"
_EMAIL = re.compile(r"""[^\s\x00-\x1f@(),:;<>\[\]\\"]+@(?:[\w-]+\.)+[\w-]{2,}""")


def as_text(value: Any, field_name: str) -> str | None:
    """A scalar as the text that Salesforce would store: trimmed, and null if that leaves nothing."""
    if isinstance(value, str):
        return value.strip(_BLANKS) or None
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Number):
        return value.text
    if value is None:
        return None
    raise Refusal(
        "JSON_PARSER_ERROR", f"{field_name} takes text, not an object or a list.", fields=[field_name]
    )


def normalise(value: Any, field: FieldSchema) -> str | None:
    """A value as this field would store it: `as_text`, and in lower case for an email field."""
    text = as_text(value, field.name)
    if text is None:
        return None
    if not text.isascii() and re.search("[\ud800-\udfff]", text):
        raise Refusal(
            "JSON_PARSER_ERROR", f"{field.name} holds half of a surrogate pair.", fields=[field.name]
        )
    return text.lower() if field.type == "email" else text


def truncate_to_fit(text: str, field: FieldSchema) -> str:
    """As much of the text as fits in the field, without half of a character at its end."""
    text = text.encode("utf-16-le")[: 2 * field.length].decode("utf-16-le", "ignore")
    if field.byte_length:
        text = text.encode()[: field.byte_length].decode(errors="ignore")
    return text.rstrip(_BLANKS)


def validation_error(text: str, field: FieldSchema) -> Refusal | None:
    """The error that Salesforce would give for this value, without quoting the value. None if it is valid."""
    units = len(text) if text.isascii() else len(text.encode("utf-16-le")) // 2
    if units > field.length or 0 < field.byte_length < len(text.encode()):
        message = f"{field.name}: data value too large (max length={field.length})"
        return Refusal("STRING_TOO_LONG", message, fields=[field.name])
    if field.type == "email" and not _EMAIL.fullmatch(text):
        return Refusal("INVALID_EMAIL_ADDRESS", f"{field.name}: invalid email address", fields=[field.name])
    return None


def why_unfit_for_token(field: FieldSchema, shortest_token: int) -> str | None:
    """Why a token cannot be stored in this field, or None if it can."""
    if field.type not in _TEXT_TYPES:
        return f"its type is {field.type}, and only text, email, phone and URL fields can hold a token"
    if not field.writable and field.formula:
        return "it is a formula; protect the fields that it is made from"
    if field.picklist:
        return f"the org has State and Country picklists, so it takes only the values of {field.picklist}"
    if field.rich_text:
        return "it is rich text, which Salesforce could no longer sanitise"
    if field.length < shortest_token:
        return f"it holds {field.length} characters and a token needs {shortest_token}; widen it"
    return None
