"""Makes a plan safe to forward: checks it, finds each record's key, and puts tokens in place of values."""

import asyncio
import difflib
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import structlog

from cpod.catalog import claims, records
from cpod.catalog.claims import Claim
from cpod.errors import Refusal, Unavailable
from cpod.ids import short_id
from cpod.proxy.protect import policy_resolution, query_rewrite
from cpod.proxy.protect.authorize import check_clears_and_moves
from cpod.proxy.protect.encryption_plan import EncryptionPlan, is_marker, plan_encryption
from cpod.proxy.protect.inspection import ProtectedParts, ProtectedWrite, find_protected_parts
from cpod.proxy.protect.record_lookup import Finder
from cpod.proxy.protect.reencrypt import Repairs, is_at_risk
from cpod.proxy.protect.stored_records import given_selectors, stored_records
from cpod.proxy.protect.unique import keep_unique
from cpod.proxy.upstream.org_reader import OrgReader
from cpod.runtime import encrypt
from cpod.runtime.encrypt import ClaimConflict, ClaimOptions, RecordKey
from cpod.runtime.manager import KeyManager
from cpod.salesforce import values
from cpod.salesforce.plan import Plan, PlannedQuery, RecordWrite
from cpod.salesforce.schema import ObjectSchema
from cpod.salesforce.sosl import check_search
from cpod.state.snapshot import PolicySnapshot

log = structlog.get_logger()

# A key that is not bound outlives its record's erasure, so a reply waits out a restart of the catalog.
_BIND_TIMEOUT = 30.0
_BIND_DELAYS = (0.1, 0.2, 0.5, *[1.0] * 3600)
_binding: set[asyncio.Task[None]] = set()  # No more than were in flight when the catalog went.
# Each retry may cost an API call, so they are few.
_CLAIM_DELAYS = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5, 3.0, 4.0)
# After this, a shared claim that cannot be joined is taken for that of a write which failed.
_SHARED_CLAIM_PATIENCE = 2.5
_MAX_PARTS = 10_000  # A batch of 25 full collections has 5,000.
_INLINE_SOQL_LENGTH = 4096


@dataclass(slots=True)
class ProtectionResult:
    """What was done to a plan, and what is left to do once Salesforce has replied."""

    encrypted: int = 0
    skipped: int = 0  # Masks and markers that were written back, and left out.
    rewritten: int = 0  # Queries, matches and links that now name tokens.
    # Writes whose saved id cpod must learn: to bind a new key, or to check that it is the expected record.
    unbound: list[tuple[RecordWrite, RecordKey]] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)  # To release once the write is over.
    borrowed_tokens: set[str] = field(
        default_factory=set
    )  # Tokens from the index that the request now holds.
    repairs: Repairs | None = None
    rejected_keys: set[RecordKey] = field(default_factory=set)  # New keys whose records were not saved.

    @property
    def edited(self) -> bool:
        """Whether anything in the plan was replaced."""
        return bool(self.encrypted or self.skipped or self.rewritten)


async def protect(plan: Plan, finder: Finder, *, allow_terms: bool = False) -> ProtectionResult:
    view, org, keys = finder.view, finder.org, finder.keys
    queries = list(plan.queries)
    for search in plan.searches:
        read = partial(check_search, search, view.policies, allow_terms=allow_terms, schemas=org)
        queries += await org.with_schemas(read, in_thread=True)
    if len(plan.writes) + len(plan.matches) + len(queries) > _MAX_PARTS:
        raise Refusal("CPOD_TOO_LARGE", f"The request has more than {_MAX_PARTS:,} records and queries.")
    is_slow = sum(len(query.text) for query in queries) > _INLINE_SOQL_LENGTH
    found = await org.with_schemas(lambda: _inspect(plan, queries, view, org), in_thread=is_slow)
    await _check_policy_objects_exist(plan, view, org)
    await _check_policy_fields_exist(found.writes, view, org)

    looked_up = await query_rewrite.find_lookups(found.lookups, plan, finder)
    sealed, claims = (
        await _seal_in_turn(found.writes, plan, finder) if found.writes else (EncryptionPlan(), [])
    )
    result = _apply(sealed, finder)
    result.claims = claims
    # These come last, so that they can find what an earlier part of the same request writes.
    if found.lookups:
        written = {each.identity: each.token for each in reversed(sealed.slots)}
        query_rewrite.rewrite_lookups(found.lookups, looked_up, written)
    try:
        result.borrowed_tokens |= await query_rewrite.rewrite_queries(found.queries, plan, finder)
    except Exception:
        drop_claims(result, keys)
        raise
    result.rewritten = len(found.lookups) + len(found.queries)
    return result


async def _seal_in_turn(
    covered: list[ProtectedWrite], plan: Plan, finder: Finder
) -> tuple[EncryptionPlan, list[Claim]]:
    """Starts again while another writer is giving one of the same unique values to a record."""
    started = time.monotonic()
    for delay in _CLAIM_DELAYS:
        if delay:
            await asyncio.sleep(delay)
        given = await given_selectors(covered, finder)
        stored = await stored_records(covered, given, plan, finder)
        policy_resolution.check_writes_agree(finder.view.policies, given, stored)
        check_clears_and_moves(covered, given, stored, finder.view.policies, finder.permit)
        drafted = plan_encryption(covered, given, stored, finder.view, finder.permit)
        await keep_unique(drafted.slots, plan, finder)
        has_waited = bool(delay) and time.monotonic() - started > _SHARED_CLAIM_PATIENCE
        terms = ClaimOptions(plan.claim_seconds, finder.ended_claims, overrides_shared=has_waited)
        with suppress(ClaimConflict):
            to_seal = [each.value for each in drafted.slots]
            return drafted, await encrypt.encrypt_values(finder.keys, finder.view, to_seal, terms)
    raise Refusal(
        "CPOD_VALUE_BUSY", "Another request is still writing one of these unique values. Try again shortly."
    )


def _apply(sealed: EncryptionPlan, finder: Finder) -> ProtectionResult:
    for item, cell in sealed.markers:
        del item.write.editor[cell.name]
    at_risk = []
    watched: dict[tuple[RecordWrite, RecordKey], None] = {}  # A set that keeps its order.
    for each in sealed.slots:
        each.put_token()
        if is_at_risk(each):
            at_risk.append(each)
        elif each.value.key.record_id is not None:
            continue
        watched[each.item.write, each.value.key] = None
    return ProtectionResult(
        encrypted=len(sealed.slots),
        skipped=len(sealed.markers),
        unbound=list(watched),
        borrowed_tokens={each.token for each in at_risk if each.is_duplicate},
        repairs=Repairs(at_risk, finder) if at_risk else None,
    )


def drop_claims(protected: ProtectionResult, keys: KeyManager) -> None:
    """Lets waiting writers go on. Nobody waits for this commit: should it fail, the claims expire."""
    held, protected.claims = protected.claims, []
    keys.catalog.write_batched(claims.drop_claims, held).add_done_callback(asyncio.Future.exception)


async def bind_saved_records(protected: ProtectionResult, reply: Any, keys: KeyManager) -> None:
    """Binds keys to the ids in Salesforce's parsed reply."""
    bindings = [
        key.binding(record_id)
        for write, key in protected.unbound
        if key.record_id is None and (record_id := short_id(str(write.find_saved_id(reply))))
    ]
    if bindings:
        task = asyncio.create_task(_bind(bindings, keys))
        _binding.add(task)
        task.add_done_callback(_binding.discard)
        try:
            async with asyncio.timeout(_BIND_TIMEOUT):
                await asyncio.shield(task)
        except TimeoutError:
            # The records exist and their tokens open. An error would only make the client create them again.
            log.error("keys_left_unbound", records=[binding.record_id for binding in bindings])
            task.add_done_callback(partial(_note_late, bindings))
    if protected.repairs:
        await protected.repairs.run(reply)


async def _bind(bindings: list[records.Binding], keys: KeyManager) -> None:
    for delay in _BIND_DELAYS:
        with suppress(Unavailable):
            return await keys.catalog.write_batched(records.bind_keys, bindings)
        await asyncio.sleep(delay)
    raise Unavailable("The catalog stayed out of reach.")


def _note_late(bindings: list[records.Binding], task: asyncio.Task[None]) -> None:
    if not (task.cancelled() or task.exception()):
        log.info("keys_bound_late", records=[binding.record_id for binding in bindings])


def _inspect(plan: Plan, queries: list[PlannedQuery], view: PolicySnapshot, org: OrgReader) -> ProtectedParts:
    found = find_protected_parts(plan, queries, view.policies, org)
    for item in found.writes if plan.is_single_write else ():
        for cell in item.field_values:
            rules = view.policies.kinds_of_rule(item.object_name, cell.name.lower())
            if cell.text is None or any(rule.forbid or is_marker(cell.text, rule) for rule in rules):
                continue
            if fault := values.validation_error(cell.text, cell.field):
                raise fault
    return found


async def _check_policy_objects_exist(plan: Plan, view: PolicySnapshot, org: OrgReader) -> None:
    """A misspelt object in a policy would leave the real one unprotected."""
    written: defaultdict[str, set[str]] = defaultdict(set)
    for write in plan.writes:
        if write.object_name.lower() not in view.policies.objects:
            written[write.object_name.lower()].update(map(str.lower, write.fields))
    for object_name, names in written.items():
        sharing = [owner for owner, fields in view.encrypted_fields.items() if not names.isdisjoint(fields)]
        for owner in difflib.get_close_matches(object_name, sharing, cutoff=0.8):
            schema = await org.with_schemas(partial(org.get, owner)) or ObjectSchema(owner, {}, {}, {})
            fields = view.encrypted_fields[owner]
            if len(await org.fields_never_seen(schema, fields)) == len(fields):
                raise Refusal(
                    "CPOD_OBJECT_NOT_FOUND",
                    f"A policy names {owner}, whose fields no caller has been shown. This write is refused "
                    f"in case that is a misspelling of {object_name}.",
                )


async def _check_policy_fields_exist(
    covered: list[ProtectedWrite], view: PolicySnapshot, org: OrgReader
) -> None:
    """A misspelt field in a policy would let the real one go up in the clear."""
    for object_name, schema in {item.object_name: item.schema for item in covered}.items():
        for name in await org.fields_never_seen(schema, view.encrypted_fields.get(object_name, ())):
            raise Refusal(
                "CPOD_FIELD_NOT_FOUND",
                f"A policy names {schema.name}.{name}, which no caller has been shown. Writes to "
                f"{schema.name} are refused in case it is a misspelling.",
            )
