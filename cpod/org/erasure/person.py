"""Finds all of a person's records, by the fields that policies name as `person`.

The person's value never goes to Salesforce. Tokens are looked up in the blind index, and whatever may be in
the clear is read and compared here.
"""

import unicodedata
from collections.abc import Collection, Iterator, Set
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin.context import AdminContext
from cpod.admin.erasure.erase import protected_objects
from cpod.admin.erasure.scope import group_by_object
from cpod.admin.policies.release import current_snapshot
from cpod.auth.recipients import NotARecipient
from cpod.catalog import copies, records
from cpod.catalog.refs import RecordRef
from cpod.crypto import tokens
from cpod.errors import CpodError, InvalidArgument
from cpod.org.job_keys import JobKeys, open_job_keys
from cpod.org.records import BATCH_RECORDS, read_by_id
from cpod.org.session import Org, checked_name
from cpod.org.settle import Settlement, settle
from cpod.runtime.blind_index import Candidate, find_candidates
from cpod.salesforce.lookups import lookup_queries
from cpod.salesforce.schema import FieldSchema
from cpod.salesforce.values import as_text
from cpod.state.snapshot import PolicySnapshot

_MAX_CHARACTERS = 255
_MAX_TOKENS = 100_000


class _PersonField(NamedTuple):
    """A field that identifies a person, or a lookup to a record that does."""

    object_name: str  # As Salesforce spells it.
    field: FieldSchema

    @property
    def origin(self) -> str:
        return f"{self.object_name}.{self.field.name}".lower()

    def record(self, row: dict[str, Any]) -> RecordRef:
        return RecordRef(self.object_name.lower(), str(row["Id"])[:15])


def check_person(context: AdminContext, value: str) -> None:
    """Raises unless a person can be looked for by this value. The error does not quote it."""
    if not (0 < len(value.strip()) <= _MAX_CHARACTERS and value.strip().isprintable()):
        raise InvalidArgument(
            "person", f"give one line of 1 to {_MAX_CHARACTERS} characters, such as an email address."
        )
    with context.catalog.read() as db:
        if not _person_names(current_snapshot(db)):
            raise CpodError(
                "No policy says what identifies a person. Give an object `person: Email`, for example."
            )


def find_person(
    org: Org, context: AdminContext, value: str, recipient_key: X25519PrivateKey | None
) -> set[RecordRef]:
    """Returns the records that have the value in a `person` field, and those that are tied to them."""
    settlement = settle(org, context, may_discard=False)
    if settlement.gaps:
        raise CpodError(
            f"Only a login that sees everything can find all of a person's records. {settlement.gaps[0]}"
        )
    fields = _describe_fields(settlement)
    lookups = [each for each in fields if each.field.type == "reference"]
    with open_job_keys(context.home, recipient_key) as keys:
        found = _find_by_value(org, keys, settlement, [each for each in fields if each not in lookups], value)
    asked: set[RecordRef] = set()
    while True:
        with context.catalog.read() as db:
            found, objects = copies.with_linked_records(db, found), protected_objects(db)
        if found == asked:
            return {record for record in found if record.object in objects}
        new, asked = found - asked, set(found)
        for lookup in lookups:
            ids = [record.id for record in new if record.object in map(str.lower, lookup.field.reference_to)]
            found.update(map(lookup.record, _query_among(org, lookup, ids)))


def list_unsearched_objects(context: AdminContext) -> list[str]:
    """Returns the objects of live policies in which no field says whose record it is."""
    with context.catalog.read() as db:
        snapshot = current_snapshot(db)
    searched = {object_name for object_name, _ in _person_names(snapshot)}
    rules = (
        rule
        for loaded in snapshot.by_id.values()
        if not loaded.is_ended
        for rule in loaded.rules_by_tag.values()
    )
    return sorted({rule.object for rule in rules if rule.object.lower() not in searched})


def comparable(text: str) -> str:
    """Returns the form in which two spellings of one person's value are equal."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


def _person_names(snapshot: PolicySnapshot) -> set[tuple[str, str]]:
    live = (loaded.policy for loaded in snapshot.by_id.values() if not loaded.is_ended)
    return {
        (name.lower(), field.lower())
        for policy in live
        for name, settings in policy.objects.items()
        for field in settings.person
    }


def _describe_fields(settlement: Settlement) -> list[_PersonField]:
    fields = []
    for object_name, name in sorted(_person_names(settlement.walk.snapshot)):
        schema = settlement.objects[object_name].schema
        if name not in schema.fields:
            raise CpodError(
                f"This user sees no field {schema.name}.{name}, which a policy names as `person`."
            )
        fields.append(_PersonField(checked_name(schema.name), schema.fields[name]))
    return fields


def _find_by_value(
    org: Org, keys: JobKeys, settlement: Settlement, fields: list[_PersonField], value: str
) -> set[RecordRef]:
    snapshot = keys.snapshot()
    rules = {each: snapshot.live_rules(each.origin) for each in fields}
    needed = [snapshot.by_name[rule.policy] for listed in rules.values() for rule in listed]
    if locked := keys.run(keys.find_locked(needed)):
        raise NotARecipient(
            f"{snapshot.by_id[min(locked)].row.name} is sealed, so only an operator can look for a "
            "person in it."
        )

    candidates: list[Candidate] = []
    is_indexed = True
    for each in (each for each in fields if rules[each]):
        spellings = {
            value.strip().lower(),
            *(unicodedata.normalize(form, value.strip()).lower() for form in ("NFC", "NFD")),
        }
        search = find_candidates(
            keys.manager,
            snapshot,
            each.origin,
            spellings,
            _MAX_TOKENS,
            case_sensitive=False,
            with_claims=False,
        )
        result = keys.run(search)
        candidates += (candidate for listed in result.by_value.values() for candidate in listed)
        is_indexed = is_indexed and not result.incomplete_policies

    found: set[RecordRef] = set()
    for each in fields:
        name = checked_name(each.field.name)
        soql = f"SELECT Id, {name} FROM {each.object_name} WHERE {name} != null"  # noqa: S608 - checked names
        if is_indexed and rules[each]:
            # A conversion copies a token to another object's field, so every field is asked for all of them.
            found.update(
                map(each.record, _query_among(org, each, {candidate.token for candidate in candidates}))
            )
            soql += f" AND (NOT {name} LIKE 'cpod0%') AND (NOT {name} LIKE 'cpod1~%')"
        found.update(_compare(keys, each, org.query(soql, deleted=True), value))
    return found | _find_purged(org, keys, settlement, {candidate.key_ref for candidate in candidates})


def _compare(
    keys: JobKeys, person: _PersonField, rows: Iterator[dict[str, Any]], value: str
) -> Iterator[RecordRef]:
    while batch := list(islice(rows, BATCH_RECORDS)):
        texts = [as_text(row[person.field.name], person.field.name) or "" for row in batch]
        stored = {
            text: match[1].decode()
            for text in texts
            if (match := tokens.PATTERN.fullmatch(text.encode(errors="replace")))
        }
        decrypted = keys.decrypt(set(stored.values()))
        for row, text in zip(batch, texts, strict=True):
            if comparable(decrypted.get(stored[text], "") if text in stored else text) == comparable(value):
                yield person.record(row)


def _find_purged(org: Org, keys: JobKeys, settlement: Settlement, key_refs: Set[str]) -> set[RecordRef]:
    """Returns the records that once had the value and have left the org. Its backups may still have them."""
    bound = keys.run(keys.manager.catalog.read(records.find_bindings, key_refs))
    purged = {RecordRef(each.object, each.record_id) for each in bound if each.object in settlement.objects}
    for name, ids in group_by_object(purged).items():
        purged -= {
            RecordRef(name, record.id[:15])
            for record in read_by_id(org, settlement.objects[name], ids, deleted=True)
        }
    return purged


def _query_among(org: Org, person: _PersonField, texts: Collection[str]) -> Iterator[dict[str, Any]]:
    for query in lookup_queries(person.object_name, person.field, sorted(texts), ()):
        yield from org.query(unquote_plus(query), deleted=True)
