"""Checks SOSL searches.

A search's terms are free text, and cpod cannot tell whether they are a protected value. So a search is judged
by the objects that it names. What follows each object in RETURNING is SOQL without its FROM, and is checked
and rewritten as SOQL.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from cpod.errors import Refusal
from cpod.salesforce.exposure import NAME_OBJECT_FIELDS, protected_fields_of, protected_sources
from cpod.salesforce.plan import PlannedQuery
from cpod.salesforce.schema import ObjectSchema, PolicyFields, Schemas
from cpod.salesforce.soql.lexer import LexemeCursor, MalformedQuery

MAX_OBJECTS = 200

_FIND = re.compile(r"\s*FIND\s*\{(?:[^{}\\]++|\\.)*+\}", re.IGNORECASE | re.DOTALL | re.ASCII)
_AFTER_FIELDS = (("WHERE",), ("USING",), ("ORDER", "BY"), ("LIMIT",), ("OFFSET",))
_OPTIONS = ("DIVISION", "HIGHLIGHT", "METADATA", "NETWORK", "PRICEBOOKID", "SNIPPET", "SPELL_CORRECTION")
_ACCESS_MODES = ("SECURITY_ENFORCED", "USER_MODE", "SYSTEM_MODE")
# Standard fields that show another object's value.
_COPYING_FIELDS = (*NAME_OBJECT_FIELDS, "contactemail", "contactphone", "contactmobile", "newvalue")


@dataclass(frozen=True, slots=True)
class _ReturningClause:
    """The parentheses after one object in RETURNING, as offsets into the search.

    The fields are at start:middle, and the clauses that follow them at middle:end.
    """

    object_name: str
    start: int
    middle: int
    end: int
    list_view: tuple[int, int] | None  # Where its USING ListView is, if it has one.


class _NoSchemas:
    def get(self, object_name: str) -> ObjectSchema | None:
        return None


def check_search(
    search: PlannedQuery, policies: PolicyFields, *, allow_terms: bool, schemas: Schemas | None = None
) -> list[PlannedQuery]:
    """Refuses a search that could reach protected fields, and returns its RETURNING clauses as SOQL.

    The caller must check those queries; their `replace` edits the search. `allow_terms` turns the refusal
    off. Without `schemas`, every org is taken to have person accounts, and formulas are not followed. May
    raise SchemaNeeded.
    """
    if not policies.objects:
        return []
    objects, clauses = _parse(search.text)
    if not allow_terms:
        _check_objects(objects, policies, schemas)
    return _as_queries(search, clauses)


def _check_objects(objects: list[str], policies: PolicyFields, schemas: Schemas | None) -> None:
    if not objects:
        raise _refused("names no object, so it covers protected ones")
    for name in map(str.lower, objects):
        if protected_fields_of(name, policies):
            raise _refused(f"names {name}, which has protected fields")
        schema = schemas.get(name) if schemas else None
        if schemas and schema is None:
            # It may be a misspelling of a protected object, and Salesforce would see the terms first.
            raise Refusal("INVALID_TYPE", f"sObject type '{name}' is not supported.")
        fields = schema.fields if schema else _COPYING_FIELDS
        if any(protected_sources(name, field, policies, schemas or _NoSchemas()) for field in fields):
            raise _refused(f"names {name}, which repeats protected fields")


def _refused(cause: str) -> Refusal:
    return Refusal(
        "CPOD_SEARCH_REFUSED",
        f"This search {cause}. Its terms would reach Salesforce in the clear and match no protected value. "
        "Name other objects or use a query. The administrator can set `allow_search_terms` in cpod.yaml.",
        status=403,
    )


def _parse(text: str) -> tuple[list[str], list[_ReturningClause]]:
    """The objects that a search names in RETURNING, and the clauses of those that have one."""
    find = _FIND.match(text)
    if find is None:
        raise MalformedQuery(text, 0, "expected FIND and terms in braces")
    # The terms are blanked and not cut, so that offsets stay those of the search.
    cursor = LexemeCursor(re.sub(r"[^\n]", " ", find[0]) + text[find.end() :])
    if cursor.accept("IN"):
        cursor.expect("ALL", "NAME", "EMAIL", "PHONE", "SIDEBAR")
        cursor.expect("FIELDS")
    objects: list[str] = []
    clauses = []
    while cursor.accept("," if objects else "RETURNING"):
        if len(objects) == MAX_OBJECTS:
            raise cursor.error(f"it names more than {MAX_OBJECTS} objects")
        objects.append(cursor.expect_kind("word", "an object").text)
        if cursor.accept("("):
            clauses.append(_clause(cursor, objects[-1]))
    _closing_clauses(cursor)
    return objects, clauses


def _clause(cursor: LexemeCursor, object_name: str) -> _ReturningClause:
    start, middle, list_view, depth = cursor.peek().span.start, None, None, 0
    while depth or not cursor.at(")"):
        lexeme = cursor.peek()
        if lexeme.kind == "end" or (not depth and lexeme.key in ("FROM", "SELECT")):
            raise cursor.error("expected ')'")
        if middle is None and not depth and any(cursor.at(*words) for words in _AFTER_FIELDS):
            middle = lexeme.span.start
        if not depth and list_view is None and cursor.accept("USING", "LISTVIEW", "="):
            list_view = lexeme.span.start, cursor.expect_kind("word", "a list view").span.end
            continue
        depth += (lexeme.key == "(") - (lexeme.key == ")")
        cursor.expect_kind(lexeme.kind, "more")
    end = cursor.peek().span.start
    cursor.expect(")")
    return _ReturningClause(object_name, start, end if middle is None else middle, end, list_view)


def _closing_clauses(cursor: LexemeCursor) -> None:
    """Reads the clauses after RETURNING. None names a field, so their words need only be SOSL's own."""
    while cursor.peek().kind != "end":
        word = cursor.expect("WITH", "LIMIT", "OFFSET", "UPDATE")
        if word == "UPDATE":
            cursor.expect("TRACKING", "VIEWSTAT")
            if cursor.accept(","):
                cursor.expect("TRACKING", "VIEWSTAT")
        elif word != "WITH":
            cursor.expect_kind("number", "a number")
        elif cursor.accept("DATA", "CATEGORY"):
            while cursor.peek().key not in ("", "WITH", "LIMIT", "OFFSET", "UPDATE"):
                cursor.expect_kind(cursor.peek().kind, "a category")
        else:
            cursor.expect(*_OPTIONS, *_ACCESS_MODES)
            _option_value(cursor)


def _option_value(cursor: LexemeCursor) -> None:
    if cursor.accept("="):
        if not (cursor.accept("TRUE") or cursor.accept("FALSE")):
            cursor.expect_kind("string", "a value")
    elif cursor.accept("(", "TARGET_LENGTH", "="):
        cursor.expect_kind("number", "a number")
        cursor.expect(")")
    elif cursor.accept("IN", "("):
        cursor.expect_kind("string", "a value")
        while cursor.expect(",", ")") == ",":
            cursor.expect_kind("string", "a value")


def _as_queries(search: PlannedQuery, clauses: list[_ReturningClause]) -> list[PlannedQuery]:
    text = search.text
    edits: dict[tuple[int, int], str] = {}

    def replace(span: tuple[int, int], head: str, rewritten: str) -> None:
        if not rewritten.startswith(head):
            raise Refusal(
                "CPOD_UNSUPPORTED_QUERY", "In a search, only WHERE can filter on a protected field."
            )
        edits[span] = rewritten.removeprefix(head)
        edited = text
        for (start, end), new in sorted(edits.items(), reverse=True):
            edited = edited[:start] + new + edited[end:]
        search.replace(edited)

    queries = []
    for clause in clauses:
        head = f"SELECT {text[clause.start : clause.middle] or 'Id'} FROM {clause.object_name} "  # noqa: S608
        queries += [
            PlannedQuery(head + text[slice(*span)], partial(replace, span, head))
            for span in _soql_spans(clause)
        ]
    return queries


def _soql_spans(clause: _ReturningClause) -> Iterator[tuple[int, int]]:
    """The stretches of a clause that are SOQL: all after its fields, or each side of a USING ListView."""
    if clause.list_view is None:
        yield clause.middle, clause.end
    else:
        yield clause.middle, clause.list_view[0]
        yield clause.list_view[1], clause.end
