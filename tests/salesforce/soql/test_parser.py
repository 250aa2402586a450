import dataclasses
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.salesforce.soql import MalformedQuery, parse_query
from cpod.salesforce.soql.nodes import FieldPath, Literal, LiteralKind, Query, TypeOf, comparisons
from tests.support.soql_org import recordings

WHERE = "SELECT Id FROM Contact WHERE "
seeded = settings(derandomize=True, deadline=None, max_examples=200)


def nodes(node, kind):
    if isinstance(node, kind):
        yield node
    if dataclasses.is_dataclass(node):
        node = tuple(getattr(node, field.name) for field in dataclasses.fields(node))
    if isinstance(node, tuple):
        for child in node:
            yield from nodes(child, kind)


def corpus():
    case = re.compile(r"^=+\n.*?\n=+\n(.*?)\n-{3,} *\n(.*?)(?=^===|\Z)", re.MULTILINE | re.DOTALL)
    for path in sorted(recordings().glob("tree-sitter-sfapex/soql/*.txt")):
        for text, tree in case.findall(path.read_text()):
            yield text, tree, path.stem == "bindvariables" or "(header_comment" in tree


def test_corpus_loses_no_field_subquery_or_string():
    cases = list(corpus())
    assert len(cases) == 206
    for text, tree, apex_only in cases:
        if apex_only and "ALL ROWS" not in text:
            with pytest.raises(MalformedQuery):
                parse_query(text)
            continue
        query = parse_query(text)
        fields = list(nodes(query, FieldPath))
        assert all(text[slice(*field.span)] == field.name for field in fields)
        # The corpus has other node types for the names in TYPEOF, WITH and USING LOOKUP.
        apart = [*nodes(query.select, TypeOf), *nodes(query.where, TypeOf), *query.with_filters, query.lookup]
        expected = tree.count("(field_identifier") + len(list(nodes(tuple(apart), FieldPath)))
        assert len(fields) == expected, text
        assert len(list(nodes(query, Query))) == tree.count("(soql_query_body"), text
        strings = [value for value in nodes(query, Literal) if text[value.span.start] == "'"]
        assert len(strings) == tree.count("(string_literal"), text


def test_typeof_keeps_every_branch():
    query = parse_query("SELECT TYPEOF c.Owner WHEN Group THEN Type, Owner.Name ELSE Email END FROM Case c")
    (type_of,) = query.select
    assert type_of.relationship.path == ("c", "Owner")
    branches = [(b.object_name, [field.name for field in b.expressions]) for b in type_of.branches]
    assert branches == [("Group", ["Type", "Owner.Name"]), (None, ["Email"])]


@pytest.mark.parametrize("name", ["Order", "Group", "Case", "User", "Count__c", "Count", "End", "Format"])
def test_keywords_serve_as_names(name):
    query = parse_query(
        f"SELECT {name}, {name}.{name} FROM {name} WHERE {name} = 1 GROUP BY {name} ORDER BY {name} DESC"
    )
    assert [(source.path, source.alias) for source in query.sources] == [((name,), None)]
    assert [field.path[0] for field in nodes(query, FieldPath)] == [name] * 5
    assert parse_query(f"SELECT Id FROM {name} ORDER BY Id").order_by


@pytest.mark.parametrize(
    ("source", "kind", "value"),
    [
        (r"= 'a\N\t\'\"\\\u00e9\uD83D\uDE00'", LiteralKind.STRING, "a\n\t'\"\\é😀"),
        (r"LIKE '\%\\_\'%'", LiteralKind.PATTERN, r"\%\\_'%"),
        ("= '@{ref.id}'", LiteralKind.STRING, "@{ref.id}"),
        ("= @{ref.records[0].Id}", LiteralKind.REFERENCE, "@{ref.records[0].Id}"),
        ("> -8.0E7", LiteralKind.NUMBER, "-8.0E7"),
        ("> USD5.25", LiteralKind.CURRENCY, "USD5.25"),
        ("> last_n_days:5", LiteralKind.DATE, "last_n_days:5"),
        ("> 2020-01-01T00:00:00.000+0000", LiteralKind.DATE, "2020-01-01T00:00:00.000+0000"),
        ("> 09:30:00.000Z", LiteralKind.DATE, "09:30:00.000Z"),
        ("= False", LiteralKind.BOOLEAN, "False"),
    ],
)
def test_values(source, kind, value):
    (literal,) = parse_query(f"{WHERE}X {source}").where.right
    assert (literal.kind, literal.value) == (kind, value)


def test_spans_allow_rewriting_in_place():
    text = WHERE + "(Title = 'é😀' OR NOT Email  <>\n'x') AND Id IN (SELECT Id FROM Lead) LIMIT 1"
    found = [(text[slice(*c.span)], c.operator) for c in comparisons(parse_query(text).where)]
    assert found == [("Title = 'é😀'", "="), ("Email  <>\n'x'", "!="), ("Id IN (SELECT Id FROM Lead)", "IN")]


@pytest.mark.parametrize(
    "tail",
    [
        *("X = 'secret", r"X = 'secret\q'", r"X = 'secret\%'", r"X = 'secret\u12'", 'X = "secret"'),
        *("X = secret", "X = :secret", "X IN :secret", "X IN 'secret'", "X = 'a' 'secret'", "X IN ()"),
        *("X = 1 -- secret", "X = 1 /* secret */", "X = 1; secret", "X = 1 LIMIT 1 WHERE secret = 1"),
    ],
)
def test_errors_give_a_position_and_no_text(tail):
    with pytest.raises(MalformedQuery, match=r"row 2, column \d+") as caught:
        parse_query(f"{WHERE}\n{tail}")
    assert "secret" not in repr(caught.value)
    assert caught.value.__context__ is None


@pytest.mark.parametrize(
    "text",
    [
        WHERE + "(" * 5000 + "X = 1" + ")" * 5000,
        WHERE + "F(" * 5000 + "X" + ")" * 5000 + " = 1",
        "SELECT " + "(SELECT " * 5000,
        WHERE + "Id IN (SELECT Id FROM A WHERE " * 1000,
        WHERE + "A." * 5000 + "B = 1",
        WHERE + "X = '" + "x" * 200_000 + "'",
        "SELECT Id" + ", (SELECT Id FROM A)" * 201 + " FROM B",
        "SELECT Id FROM A a" + ", a.B a" * 100,
    ],
    ids=["parentheses", "calls", "children", "semi-joins", "path", "length", "subqueries", "sources"],
)
def test_limits(text):
    with pytest.raises(MalformedQuery, match=r"too deeply|more than|longer than"):
        parse_query(text)


def test_the_largest_queries_that_salesforce_takes_parse():
    assert (
        len(parse_query(WHERE + "Id IN (" + ",".join(["'" + "0" * 18 + "'"] * 4800) + ")").where.right)
        == 4800
    )
    assert len(list(comparisons(parse_query(WHERE + "(" * 190 + "X=1" + " OR X=1)" * 190).where))) == 191


@seeded
@given(st.text())
def test_any_text_survives_quoting(value):
    quoted = value.replace("\\", "\\\\").replace("'", "\\'")
    query = parse_query(f"{WHERE}X = '{quoted}'")
    assert query.where.right[0].value == value
    assert repr(query.where.right[0]) == repr(dataclasses.replace(query.where.right[0], value=""))


@seeded
@given(
    st.lists(st.sampled_from(["X = 'a'", "X", "'", "(", ")", "AND", "NOT", "IN", ",", "ORDER BY", "\\", "1"]))
)
def test_any_word_salad_is_refused_or_read_whole(words):
    text = WHERE + " ".join(words)
    try:
        query = parse_query(text)
    except MalformedQuery as error:
        assert 0 <= error.position <= len(text)
    else:
        assert query.span == (0, len(text))
