"""Puts tokens in place of the protected values that queries, look-ups and links name."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from cpod.errors import Refusal
from cpod.proxy.protect.inspection import ProtectedLookup, ProtectedQuery
from cpod.proxy.protect.record_lookup import Finder, SeveralMatches, origin_of, unmatchable_token
from cpod.salesforce.lookups import fold_case
from cpod.salesforce.plan import Plan
from cpod.salesforce.soql.equality_filters import rewrite_filters


async def rewrite_queries(searches: Sequence[ProtectedQuery], plan: Plan, finder: Finder) -> set[str]:
    """Returns the tokens that the queries now hold."""
    sent: set[str] = set()
    for search in searches:
        wanted: defaultdict[str, set[str]] = defaultdict(set)
        described = {}
        for found, schema, field in search.filters:
            origin = origin_of(schema, field)
            wanted[origin].update(fold_case(value, field) for value in found.values if value)
            described[origin] = schema, field
        known = {
            origin: await finder.candidates(*described[origin], wanted[origin], for_reading=True)
            for origin in wanted
        }

        replacements, length = [], 0
        for found, schema, field in search.filters:
            values = {fold_case(value, field) for value in found.values if value}
            # Sorted, so that their order does not show which tokens share a value.
            tokens = sorted(each.token for value in values for each in known[origin_of(schema, field)][value])
            replacements.append((found, tokens or [unmatchable_token(field)]))
            length += sum(map(len, tokens))
            _check_length(length, plan)
            sent.update(tokens)
        text = rewrite_filters(search.query.text, replacements)
        _check_length(len(text), plan)
        search.query.replace(text)
    return sent


def _check_length(length: int, plan: Plan) -> None:
    if length > plan.max_query_length:
        raise Refusal(
            "CPOD_QUERY_TOO_LARGE",
            f"With tokens in place of its values, the query would pass Salesforce's "
            f"{plan.max_query_length:,} characters. Ask for fewer or rarer values at a time.",
        )


async def find_lookups(
    lookups: Sequence[ProtectedLookup], plan: Plan, finder: Finder
) -> dict[ProtectedLookup, str]:
    """The token of the record that each look-up names, where Salesforce has that record."""
    by_origin: defaultdict[str, list[ProtectedLookup]] = defaultdict(list)
    for lookup in lookups:
        by_origin[origin_of(lookup.schema, lookup.field)].append(lookup)
    tokens = {}
    for group in by_origin.values():
        schema, field = group[0].schema, group[0].field
        found = await finder.find(schema, field, [lookup.text for lookup in group], for_reading=True)
        for lookup, records in zip(group, found, strict=True):
            if len(records) > 1:
                is_alone = len(plan.matches) == 1 and not (plan.writes or plan.queries)
                raise SeveralMatches(field, records, is_whole_request=is_alone)
            if records:
                tokens[lookup] = records[0][field.name.lower()]
    return tokens


def rewrite_lookups(
    lookups: Sequence[ProtectedLookup],
    found: Mapping[ProtectedLookup, str],
    written: Mapping[tuple[str, str], str],
) -> None:
    """`written` has this request's own tokens, by origin and value: a look-up may name a new record."""
    for lookup in lookups:
        value = origin_of(lookup.schema, lookup.field), fold_case(lookup.text, lookup.field)
        lookup.replace(found.get(lookup) or written.get(value) or unmatchable_token(lookup.field))
