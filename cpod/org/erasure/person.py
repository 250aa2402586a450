"""Finds all of a person's records, by the fields that policies name as `person`.

The person's value never goes to Salesforce. Tokens are looked up in the blind index, and whatever may be in
the clear is read and compared here.
"""

import unicodedata
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin.context import AdminContext
from cpod.admin.erasure.erase import protected_objects
from cpod.admin.erasure.result import Reason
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
from cpod.org.settle import Settlement
from cpod.runtime.blind_index import Candidate, find_candidates
from cpod.salesforce.lookups import lookup_queries
from cpod.salesforce.person_accounts import origins_with_twin
from cpod.salesforce.schema import FieldSchema
from cpod.salesforce.values import as_text
from cpod.state.snapshot import PolicySnapshot

_MAX_CHARACTERS = 255
_MAX_TOKENS = 100_000


class _PersonField(NamedTuple):
    """A field that identifies a person, or a lookup to a record that does."""

    object_name: str  # As Salesforce spells it.
    field: FieldSchema
    origins: tuple[str, ...]  # Its own, and then its twin's in a person account.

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


class PersonSearch:
    """The search for one person's records. `reasons` and `doubtful` describe its latest run."""

    def __init__(
        self,
        org: Org,
        context: AdminContext,
        value: str,
        recipient_key: X25519PrivateKey | None,
        *,
        can_resume: bool,
    ) -> None:
        self._org, self._context, self._value, self._recipient_key = org, context, value, recipient_key
        # Whether a folder keeps the records found, for a later search to start from.
        self.can_resume = can_resume
        self.objects: set[str] = set()  # Those that have a `person`, in lower case.
        self.reasons: dict[RecordRef, Reason] = {}
        self.doubtful: set[RecordRef] = set()  # They once had the value, but may be someone else's.

    def find(self, settlement: Settlement, known: Collection[RecordRef] = ()) -> set[RecordRef]:
        """Returns the records that have the value or are `known`, and all that are tied to them."""
        if settlement.gaps:
            raise CpodError(
                f"Only a login that sees everything can find all of a person's records. {settlement.gaps[0]}"
            )
        fields = _describe_fields(settlement)
        self.objects = {each.object_name.lower() for each in fields}
        lookups = [each for each in fields if each.field.type == "reference"]
        with open_job_keys(self._context.home, self._recipient_key) as keys:
            holders, key_refs = _find_by_value(
                self._org, keys, [each for each in fields if each not in lookups], self._value
            )
        self.reasons = dict.fromkeys(holders, Reason.VALUE)
        found = self._add_tied({*holders, *known}, lookups)

        with self._context.catalog.read() as db:
            bound = records.find_bindings(db, key_refs)
        former = {RecordRef(each.object, each.record_id) for each in bound} - found
        self.doubtful = set()
        for record in sorted(former):
            # Backups have a purged record, and nothing shows whose it became unless it lives on in another.
            with self._context.catalog.read() as db:
                joined = copies.with_linked_records(db, [record])
            if _any_exists(self._org, settlement, joined):
                self.doubtful.add(record)
            else:
                self.reasons[record] = Reason.PURGED
        return self._add_tied(found | (former - self.doubtful), [])

    def _add_tied(self, found: set[RecordRef], lookups: list[_PersonField]) -> set[RecordRef]:
        """Returns the records with all that merges, conversions and these lookups tie to them."""
        asked: set[RecordRef] = set()
        while True:
            with self._context.catalog.read() as db:
                linked, objects = copies.with_linked_records(db, found), protected_objects(db)
            self.reasons = dict.fromkeys(linked - found, Reason.LINK) | self.reasons
            if linked == asked:
                return {record for record in linked if record.object in objects}
            new, asked, found = linked - asked, linked, set(linked)
            for lookup in lookups:
                ids = [
                    record.id for record in new if record.object in map(str.lower, lookup.field.reference_to)
                ]
                children = set(map(lookup.record, _query_among(self._org, lookup, ids)))
                self.reasons = dict.fromkeys(children, Reason.LOOKUP) | self.reasons
                found |= children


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
        fields.append(
            _PersonField(
                checked_name(schema.name),
                schema.fields[name],
                tuple(origins_with_twin(schema, schema.fields[name])),
            )
        )
    return fields


def _find_by_value(
    org: Org, keys: JobKeys, fields: list[_PersonField], value: str
) -> tuple[set[RecordRef], set[str]]:
    """Returns the records that have the value, and the keys under which the blind index has ever had it."""
    snapshot = keys.snapshot()
    rules = {origin: snapshot.live_rules(origin) for each in fields for origin in each.origins}
    needed = [snapshot.by_name[rule.policy] for listed in rules.values() for rule in listed]
    if locked := keys.run(keys.find_locked(needed)):
        raise NotARecipient(
            f"{snapshot.by_id[min(locked)].row.name} is sealed, so only an operator can look for a "
            "person in it."
        )

    candidates: list[Candidate] = []
    is_indexed = True
    for origin in (origin for origin in rules if rules[origin]):
        spellings = {
            value.strip().lower(),
            *(unicodedata.normalize(form, value.strip()).lower() for form in ("NFC", "NFD")),
        }
        search = find_candidates(
            keys.manager,
            snapshot,
            origin,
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
        if is_indexed and rules[each.origins[0]]:
            # A conversion copies a token to another object's field, so every field is asked for all of them.
            found.update(
                map(each.record, _query_among(org, each, {candidate.token for candidate in candidates}))
            )
            soql += f" AND (NOT {name} LIKE 'cpod0%') AND (NOT {name} LIKE 'cpod1~%')"
        found.update(_compare(keys, each, org.query(soql, deleted=True), value))
    return found, {candidate.key_ref for candidate in candidates}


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


def _any_exists(org: Org, settlement: Settlement, wanted: set[RecordRef]) -> bool:
    """Whether the org has one of the records. One of an object that no policy names is taken to exist."""
    return any(
        name not in settlement.objects or read_by_id(org, settlement.objects[name], ids, deleted=True)
        for name, ids in group_by_object(wanted).items()
    )


def _query_among(org: Org, person: _PersonField, texts: Collection[str]) -> Iterator[dict[str, Any]]:
    for query in lookup_queries(person.object_name, person.field, sorted(texts), ()):
        yield from org.query(unquote_plus(query), deleted=True)
