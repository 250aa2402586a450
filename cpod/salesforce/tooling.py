"""Checks the queries and writes of the Tooling API, in REST and in SOAP.

Its objects are not in `describe`, so cpod cannot tell what their fields show. It goes by the list in
`setup_objects`: what is said of those is not record data.
"""

import re
from collections.abc import Iterator
from typing import Any

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.salesforce.exposure import protected_fields_of
from cpod.salesforce.metadata import check_definition, may_hold_value
from cpod.salesforce.schema import PolicyFields
from cpod.salesforce.setup_objects import is_setup_object
from cpod.salesforce.soql.lexer import Lexeme, LexemeCursor
from cpod.salesforce.soql.nodes import FieldPath, Query, comparisons
from cpod.salesforce.soql.parser import parse_query

RUNS_APEX = frozenset({"executeanonymous", "apexexecutionoverlayaction"})  # A call, and an object.
_MAX_COUNT_DIGITS = 5
# A component's name or label, or a pattern for it. An email address or a long number is neither.
_COMPONENT_NAME = re.compile(r"'(?!.*\d{7})(?:%?|(?=.*[^\W\d])[\w .:/%\\-]+)'")
_SMALL_NUMBER = re.compile(r"\d{1,7}(?:\.\d)?")
# The relationships that lead from a setup object to a user.
_TO_USER = re.compile(r".*(?:by|user|owner|assignee|tracedentity)", re.IGNORECASE)


def check_tooling_query(text: str) -> None:
    """Refuses a query with a literal that could be a field's value.

    Any query may have record ids, null, booleans, relative dates and counts. One about setup objects may also
    have names, small numbers and dates.
    """
    query = parse_query(text)
    is_about_setup = is_setup_object(query.sources[0].path[0]) and not any(_leaves_setup(query))
    cursor, previous = LexemeCursor(text), ""
    while (lexeme := cursor.peek()).kind != "end":
        if not (_is_harmless(lexeme, previous) or (is_about_setup and _is_setup_literal(lexeme))):
            raise may_hold_value(
                "A Tooling query may compare with record ids, null and booleans, and on objects such as "
                "ApexClass also with names, small numbers and dates."
            )
        previous = cursor.expect_kind(lexeme.kind, "more").key


def check_tooling_write(object_name: str, record: Any, policies: PolicyFields) -> None:
    """Refuses a write of anything but a setup object, or of a definition with a protected field's value."""
    if not is_setup_object(object_name) or protected_fields_of(object_name.lower(), policies):
        raise may_hold_value("cpod does not know the object as one that holds no record data.")
    check_definition(record, policies)


def anonymous_apex_refusal(what: str) -> Refusal:
    message = f"{what} runs anonymous Apex, which can write any record. No entry of `allow` covers it."
    return Refusal("CPOD_ROUTE_REFUSED", message, status=403, logged={"call": what})


def _leaves_setup(query: Query) -> Iterator[bool]:
    """Yields, for each part of a query that can lead to another object, whether that may hold record data."""
    for source in query.sources[1:]:
        yield any(map(_TO_USER.fullmatch, source.path))
    for comparison in comparisons(query.where, query.having, *query.with_filters):
        left = comparison.left
        yield not isinstance(left, FieldPath) or any(map(_TO_USER.fullmatch, left.path[:-1]))
        if isinstance(comparison.right, Query):
            yield not is_setup_object(comparison.right.sources[0].path[0])
            yield from _leaves_setup(comparison.right)
    for item in query.select:
        if isinstance(item, Query):
            yield from _leaves_setup(item)


def _is_harmless(lexeme: Lexeme, previous: str) -> bool:
    is_count = previous in ("LIMIT", "OFFSET", ":") and len(lexeme.text) <= _MAX_COUNT_DIGITS
    is_id = lexeme.kind == "string" and previous != "LIKE" and _is_id(lexeme.text[1:-1])
    return lexeme.kind in ("word", "symbol") or is_count or is_id


def _is_setup_literal(lexeme: Lexeme) -> bool:
    form = _COMPONENT_NAME if lexeme.kind == "string" else _SMALL_NUMBER
    return lexeme.kind in ("date", "reference") or form.fullmatch(lexeme.text) is not None


def _is_id(text: str) -> bool:
    # Fifteen digits would be a card number.
    return short_id(text) is not None and not text.isdecimal() and not text.isalpha()
