"""Gives a record tokens of its own when a job has saved it under another record's key.

That happens if an upsert's key value leaves its record between the upload and the time the job runs.
"""

from functools import partial

import structlog

from cpod.catalog import records
from cpod.catalog.records import Binding
from cpod.crypto import tokens
from cpod.errors import Refusal
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.upstream.client import UpstreamFailure
from cpod.runtime.decrypt import DecryptCounts
from cpod.salesforce.bulk.jobs import MAX_JOB_SECONDS
from cpod.salesforce.lookups import canonical_value
from cpod.salesforce.plan import Operation, Plan, RecordWrite

log = structlog.get_logger()


async def reencrypt_record(exchange: Exchange, misplaced: Binding) -> None:
    try:
        await _reseal(exchange, misplaced)
    except (Refusal, UpstreamFailure):
        # The record exists and its tokens open, so the client still gets its results.
        log.error("key_shared", object=misplaced.object, records=[misplaced.record_id])


async def _reseal(exchange: Exchange, misplaced: Binding) -> None:
    org, record_id = exchange.org_reader(), misplaced.record_id
    schema = await org.with_schemas(partial(org.get, misplaced.object))
    if schema is None:
        raise Refusal("NOT_FOUND", "The caller cannot see the job's object.")
    sealed = exchange.snapshot.encrypted_fields.get(misplaced.object, set()) & schema.fields.keys()
    id_field = schema.fields["id"]
    found = await org.find_records(
        schema, id_field, {canonical_value(record_id, id_field) or ""}, sorted(sealed)
    )
    stored = {
        schema.fields[name].name: token[1].decode()
        for matches in found.values()
        for name in sealed
        if (token := tokens.PATTERN.fullmatch(str(matches[0].get(name)).encode()))
    }
    held = await exchange.services.keys.catalog.read(records.find_held_tokens, list(stored.values()))
    borrowed = {
        name: token.encode()
        for name, token in stored.items()
        if held.get(token, token)[tokens.KEY_REF] == misplaced.key_ref
    }
    if not borrowed:
        return
    tally = DecryptCounts()
    values = await exchange.services.decryptor.decrypt(list(borrowed.values()), tally, exchange.reader())
    if tally.opened < len(borrowed):
        raise Refusal("CPOD_UNREADABLE", "A token could not be opened.")
    fields = {name: (value or b"").decode() for name, value in zip(borrowed, values, strict=True)}
    write = RecordWrite(schema.name, Operation.UPDATE, fields, fields, lambda _: None, record_id)
    protected = await exchange.protect(Plan(writes=[write], claim_seconds=MAX_JOB_SECONDS))
    if protected.encrypted < len(borrowed):
        raise Refusal("CPOD_UNSEALED", "The policies no longer seal one of these values.")
    await org.update_record(schema, record_id, fields)
    log.warning("record_resealed", object=schema.name, record=record_id)
