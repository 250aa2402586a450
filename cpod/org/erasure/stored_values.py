"""Finds the values that an erasure cannot destroy, because the org or its history has them in the clear."""

from collections.abc import Collection

from cpod.admin.erasure.decisions import OrgFacts
from cpod.admin.erasure.scope import group_by_object
from cpod.catalog.refs import RecordRef
from cpod.crypto import tokens
from cpod.org.records import ObjectFields, StoredRecord
from cpod.org.settle import Settlement
from cpod.state.snapshot import PolicySnapshot


def read_org_facts(settlement: Settlement, wanted: Collection[RecordRef], facts: OrgFacts) -> None:
    """Reads these records with their history, and adds what they show to `facts`."""
    snapshot = settlement.walk.snapshot
    for name, ids in group_by_object(wanted).items():
        if (sobject := settlement.objects.get(name)) is None:
            continue
        found, history = settlement.walk.read_by_id(sobject, ids)
        protected = {record.id[:15]: _protected_fields(snapshot, sobject, record) for record in found}
        for record in found:
            ref, fields = RecordRef(name, record.id[:15]), protected[record.id[:15]]
            facts.policy_ids[ref].update(filter(None, fields.values()))
            facts.clear_fields[ref].update(
                _spell(sobject, each) for each in fields if _is_clear(record.values[each])
            )
        for past in history:
            if past.field in protected.get(past.record_id, ()) and _is_clear(past.text):
                facts.clear_history[RecordRef(name, past.record_id)].add(_spell(sobject, past.field))


def _protected_fields(
    snapshot: PolicySnapshot, sobject: ObjectFields, record: StoredRecord
) -> dict[str, str | None]:
    """Returns the id of the live policy that governs each field of the record. A released field has None."""
    fields: dict[str, str | None] = dict.fromkeys(each.name.lower() for each in sobject.released)
    for each in sobject.fields:
        rule = snapshot.policies.governing(sobject.key, each.name.lower(), record.selectors)
        if rule and not (loaded := snapshot.by_name[rule.policy]).is_ended:
            fields[each.name.lower()] = loaded.row.id
    return fields


def _is_clear(text: str | None) -> bool:
    return bool(text and tokens.PATTERN.sub(b"", text.encode(errors="replace")).strip())


def _spell(sobject: ObjectFields, field: str) -> str:
    return f"{sobject.name}.{sobject.schema.fields[field].name}"
