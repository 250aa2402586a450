"""Checks queries of the Tooling API.

Its objects are not in `describe`, so cpod cannot tell what their fields show. A query passes only if it
contains no value at all.
"""

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.salesforce.soql.lexer import LexemeCursor
from cpod.salesforce.soql.parser import parse_query

_MAX_COUNT_DIGITS = 4


def check_tooling_query(text: str) -> None:
    """Refuses a query with any literal but record ids, null, booleans, relative dates and small counts."""
    parse_query(text)
    cursor, previous = LexemeCursor(text), ""
    while (lexeme := cursor.peek()).kind != "end":
        is_count = previous in ("LIMIT", "OFFSET", ":") and len(lexeme.text) <= _MAX_COUNT_DIGITS
        is_id = previous != "LIKE" and _is_id(lexeme.text[1:-1])
        if not (lexeme.kind in ("word", "symbol") or is_count or (lexeme.kind == "string" and is_id)):
            raise Refusal(
                "CPOD_ROUTE_REFUSED",
                "A Tooling query may compare only with record ids, null and booleans, unless the "
                "administrator lists its route under `passthrough` in cpod.yaml.",
                status=403,
            )
        previous = cursor.expect_kind(lexeme.kind, "more").key


def _is_id(text: str) -> bool:
    # Fifteen digits would be a card number.
    return short_id(text) is not None and not text.isdecimal() and not text.isalpha()
