"""Finds records by the value of a field. A protected value goes to the index, and only its tokens go on."""

from collections.abc import Collection, Sequence

import structlog

from cpod.catalog import records
from cpod.catalog.records import Binding
from cpod.catalog.search import TooManyEntries
from cpod.crypto import tokens
from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.proxy.upstream.org_reader import OrgReader, OrgRecord
from cpod.runtime.blind_index import Candidate, find_candidates
from cpod.runtime.encrypt import suspended_refusal
from cpod.runtime.manager import KeyManager
from cpod.salesforce.jsonbody import dig
from cpod.salesforce.lookups import canonical_value, fold_case
from cpod.salesforce.schema import FieldSchema, ObjectSchema
from cpod.state.permissions import Permissions, access_denied
from cpod.state.snapshot import PolicySnapshot

log = structlog.get_logger()

_MAX_TOKENS = 10_000  # A query of 100,000 characters has room for 4,300 of the shortest.
_MAX_TOKENS_PER_KEY = 20  # On average, and on top of that, when records are looked up.
_MAX_IDS_SHOWN = 10


def origin_of(schema: ObjectSchema, field: FieldSchema) -> str:
    return f"{schema.name}.{field.name}".lower()


def unmatchable_token(field: FieldSchema) -> str:
    """A value of the right form that no record has."""
    reference = tokens.reference_to(b"")
    return (reference + tokens.EMAIL_SUFFIX if field.type == "email" else reference).decode()


class SeveralMatches(Refusal):
    """The records have different tokens, so Salesforce cannot be made to say this itself."""

    def __init__(self, field: FieldSchema, found: Sequence[OrgRecord], *, is_whole_request: bool) -> None:
        shown = ", ".join(str(record["id"]) for record in found[:_MAX_IDS_SHOWN])
        super().__init__(
            "DUPLICATE_EXTERNAL_ID",
            f"{field.name}: more than one record found for external id field: [{shown}]",
            status=300 if is_whole_request else 400,
            fields=[field.name],
        )
        self.urls = sorted(str(dig(record, "attributes", "url")) for record in found)


class Finder:
    """Serves one attempt at one plan."""

    def __init__(self, view: PolicySnapshot, org: OrgReader, keys: KeyManager, permit: Permissions) -> None:
        self.view = view
        self.org = org
        self.keys = keys
        self.permit = permit
        self.passed_over: set[str] = set()  # Fields in which some policy's values were not looked for.
        self.ended_claims: set[str] = set()

    def is_protected(self, schema: ObjectSchema, field: FieldSchema) -> bool:
        return field.name.lower() in self.view.policies.fields_of(schema.name.lower())

    async def candidates(
        self,
        schema: ObjectSchema,
        field: FieldSchema,
        values: Collection[str],
        limit: int = _MAX_TOKENS,
        *,
        must_be_complete: bool = True,
        for_reading: bool = False,
    ) -> dict[str, list[Candidate]]:
        """By value. The values are `folded`. A reader gets no match on a value that is hidden from it."""
        name, origin = f"{schema.name}.{field.name}", origin_of(schema, field)
        view = self._searchable(schema, field, for_reading=for_reading)
        try:
            found = await find_candidates(
                self.keys,
                view,
                origin,
                values,
                limit,
                case_sensitive=field.case_sensitive,
                with_claims=not for_reading,
            )
        except TooManyEntries:
            message = f"These values of {name} have more than {limit:,} tokens. Ask for fewer or rarer ones."
            raise Refusal("CPOD_QUERY_TOO_LARGE", message, fields=[field.name]) from None
        if found.incomplete_policies and must_be_complete:
            raise Refusal(
                "CPOD_INDEX_INCOMPLETE",
                f"{' and '.join(found.incomplete_policies)} sealed values of {name} while it was not indexed, so "
                "looking for a value could miss records. Run `cpod migrate` to index them.",
                fields=[field.name],
            )
        if found.incomplete_policies:
            log.warning("uniqueness_partly_checked", origin=origin)
        self.ended_claims |= found.ended_claims
        return found.by_value

    def _searchable(self, schema: ObjectSchema, field: FieldSchema, *, for_reading: bool) -> PolicySnapshot:
        """One customer's suspension, or one that the caller may not read, must not stop other searches."""
        names = [rule.policy for rule in self.view.live_rules(origin_of(schema, field))]
        hidden = {name for name in names if name in self.permit.hidden}
        paused = {name for name in names if name not in hidden and self.view.by_name[name].is_suspended}
        if names and len(hidden) + len(paused) == len(names):
            if paused:
                raise suspended_refusal(self.view.by_name[min(paused)], "searched")
            raise access_denied("search", schema.name, field.name)
        left_out = hidden | paused if for_reading else hidden
        if not left_out:
            return self.view
        self.pass_over(schema, field)
        return self.view.excluding_from_search(left_out)

    def pass_over(self, schema: ObjectSchema, field: FieldSchema) -> None:
        self.passed_over.add(f"{schema.name}.{field.name}")

    async def find(
        self,
        schema: ObjectSchema,
        key: FieldSchema,
        texts: Sequence[str],
        fields: Sequence[str] = (),
        *,
        must_be_complete: bool = True,
        for_reading: bool = False,
    ) -> list[list[OrgRecord]]:
        """For each text, the records that the caller can see and that have it in their key field."""
        if not self.is_protected(schema, key):
            wanted = [canonical_value(text, key) or "" for text in texts]
            found = await self.org.find_records(schema, key, set(wanted) - {""}, fields)
            return [found.get(value, []) if value else [] for value in wanted]

        wanted = [fold_case(text, key) for text in texts]
        limit = _MAX_TOKENS + _MAX_TOKENS_PER_KEY * len(wanted)
        candidates = await self.candidates(
            schema, key, set(wanted), limit, must_be_complete=must_be_complete, for_reading=for_reading
        )
        by_token = {fold_case(each.token, key): each for listed in candidates.values() for each in listed}
        found = await self.org.find_records(schema, key, by_token, fields)
        await self._bind(
            schema, [(by_token[token], found[token]) for token in by_token.keys() & found.keys()]
        )
        return [
            [record for each in candidates[value] for record in found.get(fold_case(each.token, key), ())]
            for value in wanted
        ]

    async def _bind(self, schema: ObjectSchema, holders: list[tuple[Candidate, list[OrgRecord]]]) -> None:
        """A record whose creator has not yet heard back keeps its key all the same."""
        bindings = {
            candidate.key_ref: Binding(candidate.key_ref, record_id, candidate.policy_id, schema.name.lower())
            for candidate, (record, *others) in holders
            if not others and (record_id := short_id(str(record["id"])))
        }
        if bindings:
            bound = await self.keys.catalog.read(records.records_of_keys, bindings)
            await self.keys.catalog.write_batched(
                records.bind_keys, [bindings[ref] for ref in bindings.keys() - bound.keys()]
            )
