"""The parser overlooks no string, and no string is forwarded as a filter on a protected field."""

import dataclasses
import re

from cpod.errors import Refusal
from cpod.salesforce.lookups import string_literal
from cpod.salesforce.soql import MalformedQuery, check_query, parse_query
from cpod.salesforce.soql.equality_filters import rewrite_filters
from cpod.salesforce.soql.nodes import Comparison, FieldPath, Literal, comparisons
from tests.support.soql_org import Covered, small_org

COVERED, ORG = Covered("Contact.Email", "Billing__c.SSN__c"), small_org()
_STRING = re.compile(r"'(?:[^'\\]|\\.)*'", re.DOTALL)


def seeds():
    return [
        rb"SELECT Id FROM Contact WHERE Email = 'a\'b' OR (NOT Title LIKE 'x\%') LIMIT 5",
        rb"SELECT Id FROM Contact c WHERE c.Email NOT IN ('a', null, '\u00e9') ORDER BY Title DESC",
        b"SELECT (SELECT Id FROM Contacts WHERE Email != 'a') FROM Account WHERE Id IN "
        b"(SELECT AccountId FROM Contact WHERE ReportsTo.Email = 'b')",
        b"SELECT TYPEOF Who WHEN Contact THEN Email ELSE Name END FROM Task WHERE Subject > LAST_N_DAYS:3",
        b"SELECT COUNT(Id) n FROM Billing__c WITH USER_MODE GROUP BY Name HAVING MAX(SSN__c) > 'a'",
        b"SELECT Id FROM Contact WHERE Email = 1.5 AND Phone = @{a.b} FOR UPDATE",
    ]


def check(data):
    text = data.decode(errors="ignore")
    (value,) = parse_query(f"SELECT Id FROM A WHERE b = {string_literal(text[:1000])}").where.right
    assert value.value == text[:1000], "A value did not survive being quoted."
    try:
        query = parse_query(text)
    except MalformedQuery:
        query = None
    else:
        strings = [each.span for each in _nodes(query, Literal) if text[each.span.start] == "'"]
        assert sorted(strings) == [found.span() for found in _STRING.finditer(text)]
    try:
        checked = check_query(text, COVERED, ORG, lambda _, name: name == "email")
    except Refusal:
        return
    if query is None:
        assert "'" not in text, "A string would be forwarded unread."
        return
    sent = parse_query(rewrite_filters(text, [(each, ["TOKEN"]) for each in checked.filters]))
    assert len(list(_nodes(sent, Comparison))) == len(list(_nodes(query, Comparison)))
    if [name.lower() for name in sent.sources[0].path] == ["contact"]:
        for each in comparisons(sent.where, sent.having):
            if isinstance(each.left, FieldPath) and each.left.name.lower() in ("email", "contact.email"):
                values = each.right if isinstance(each.right, tuple) else ()
                assert all(value.is_null or value.value == "TOKEN" for value in values)


def _nodes(root, kind):
    pending = [root]
    while pending:
        node = pending.pop()
        if isinstance(node, kind):
            yield node
        if dataclasses.is_dataclass(node):
            pending += [getattr(node, field.name) for field in dataclasses.fields(node)]
        elif isinstance(node, tuple):
            pending += node
