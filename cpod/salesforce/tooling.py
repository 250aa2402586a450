"""Tooling queries. Their objects are not in `describe`, so one passes only if it holds no value at all."""

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.salesforce.soql.lexer import LexemeCursor
from cpod.salesforce.soql.parser import parse_query

_MAX_COUNT_DIGITS = 4


def check_tooling_query(text: str) -> None:
    """Allows names, record ids, null, booleans, dates in words and the counts of LIMIT and OFFSET."""
    parse_query(text)
    cursor, previous = LexemeCursor(text), ""
    while (token := cursor.peek()).kind != "end":
        is_count = previous in ("LIMIT", "OFFSET", ":") and len(token.text) <= _MAX_COUNT_DIGITS
        is_id = previous != "LIKE" and _is_id(token.text[1:-1])
        if not (token.kind in ("word", "symbol") or is_count or (token.kind == "string" and is_id)):
            raise Refusal(
                "CPOD_ROUTE_REFUSED",
                "A Tooling query may compare only with record ids, null and booleans, unless the operator "
                "lists its route under `passthrough` in cpod.yaml.",
                status=403,
            )
        previous = cursor.expect_kind(token.kind, "more").key


def _is_id(text: str) -> bool:
    # Fifteen digits would be a card number.
    return short_id(text) is not None and not text.isdecimal() and not text.isalpha()
