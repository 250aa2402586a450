"""SOQL: a parser, and a guard that refuses the queries which Salesforce cannot answer from tokens."""

from cpod.salesforce.soql.guard import CheckedQuery, check_query
from cpod.salesforce.soql.lexer import MalformedQuery
from cpod.salesforce.soql.parser import parse_query

__all__ = ["CheckedQuery", "MalformedQuery", "check_query", "parse_query"]
