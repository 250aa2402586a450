"""Compares written records with the journal, and puts back the values that Salesforce has changed.

An entry leaves the journal once its field is seen to have the same value, or a token of its own record that
was written after a run reported the change. The remains of a token are replaced at once, since no person
wrote them. Any other change may be a person's, so it is replaced only on request. An entry whose value is not
back stays in the journal.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from cpod.catalog.claims import now_ms
from cpod.catalog.rewrite_journal import JournalEntry
from cpod.errors import CpodError
from cpod.org.classify import Classifier, ValueKind
from cpod.org.conditional_update import QUIET_SECONDS, update_if_unmodified
from cpod.org.migration.damage import is_corrupted_token, stored_forms
from cpod.org.migration.journal import Journal, TokenContents
from cpod.org.migration.record_locks import RecordLocker
from cpod.org.migration.selection import SkippedValue
from cpod.org.records import ObjectFields, StoredRecord, org_time, read_by_id, sees_all_records
from cpod.org.session import Org, OrgError

_CLOCK_MARGIN_MS = 2000  # Salesforce gives its time, and a record's, in whole seconds.

EntryKey = tuple[str, str]  # A record's id in 15 characters, and a field's name in lower case.


@dataclass(slots=True)
class RecheckResult:
    """The values that were found changed, and what became of them."""

    put_back: list[SkippedValue] = field(default_factory=list)
    journalled: list[SkippedValue] = field(default_factory=list)  # The journal still has their earlier value.
    # Erased while they were released. They were replaced by their dead tokens, and are no reason to stop.
    erased: list[SkippedValue] = field(default_factory=list)
    put_back_live: int = 0  # Those of `put_back` that are not tokens of an erased record.
    put_back_clear: int = 0
    has_journalled_tokens: bool = False  # Whether putting back the `journalled` would write tokens.

    @property
    def changed(self) -> list[SkippedValue]:
        return [*self.put_back, *self.journalled]


class ValuesChanged(CpodError):
    """Salesforce changed protected values when cpod wrote their records. `result` lists them."""

    def __init__(self, result: RecheckResult) -> None:
        self.result = result
        fields = ", ".join(sorted({f"{each.object}.{each.field}" for each in result.changed}))
        records = {each.id for each in result.changed}
        whole = records - {each.id for each in result.journalled}
        message = (
            f"Something in the org, such as a trigger or flow, changed {fields} when cpod wrote the records. "
            f"Every earlier value was put back in {len(whole):,} of {len(records):,} records. "
            f"Switch off the automation that writes {fields}"
        )
        if result.journalled:
            message += (
                ". The other values are safe in cpod's journal, and the report lists them. Then run "
                "`cpod migrate --put-back`, or `cpod migrate --keep-changes` if the changes are wanted. "
                "No migration or release goes on before that."
            )
            if result.has_journalled_tokens:
                message += (
                    " Values that were encrypted, as before a release, go back as tokens. Automation that is "
                    "still on may damage those, which are then unreadable until they are put back again."
                )
        else:
            message += ", and run this again."
        super().__init__(message)


@dataclass(frozen=True, slots=True)
class _Change:
    """An entry whose field is not known to have its value."""

    entry: JournalEntry
    record: StoredRecord | None  # None if this login cannot see it.
    earlier: str | None = field(repr=False)  # What the field stored, if that can be written back.
    cause: str  # For the report, unless it is put back.
    is_safe: bool = False  # Whether the field's present text cannot be someone's newer value.
    is_erased: bool = False  # Whether it was released, though its record is erased.
    is_dead: bool = False  # Whether the entry's key is erased.

    @property
    def key(self) -> EntryKey:
        return self.entry.record_id, self.entry.field


@dataclass(slots=True)
class Recheck:
    """Rechecks records of one object, which the caller has locked."""

    org: Org
    classifier: Classifier
    journal: Journal
    locker: RecordLocker
    sobject: ObjectFields
    keeps_entries: bool = False  # Whether finished entries stay, for a later run to check their history.
    purged: set[str] = field(default_factory=set)  # The records whose entries it dropped since they are gone.

    def after_write(
        self,
        current: Sequence[StoredRecord],
        record_ids: Collection[str],
        sent: Mapping[EntryKey, str],
        unknown: Collection[EntryKey],
    ) -> RecheckResult:
        """Rechecks records that were just written and read.

        `sent` has the texts that were written, and `unknown` the fields whose text only the proxy saw.
        """
        changes = self._compare(self.journal.list_entries(record_ids), current, sent, unknown=unknown)
        return self._put_back(changes, [change for change in changes if change.is_safe])

    def of_earlier_run(
        self, entries: Sequence[JournalEntry], *, put_back: bool, named: bool = False
    ) -> RecheckResult:
        """Rechecks the entries that an earlier run left.

        `put_back` replaces the changes that a run has reported, unless they have changed again since or may
        be a client's. For records that the administrator has `named`, it replaces those too.
        """
        current = self._read({entry.record_id for entry in entries})
        changes = self._compare(entries, current, {}, were_unlocked=True)
        causes = {"CHANGED_AFTER", "CHANGED_SINCE", "CHANGED_UNLOCKED"} if named else {"CHANGED_AFTER"}

        def is_asked_for(change: _Change) -> bool:
            was_reported = change.entry.found_modstamp is not None
            return put_back and change.cause in causes and (was_reported or named)

        return self._put_back(changes, [each for each in changes if each.is_safe or is_asked_for(each)])

    def _read(self, record_ids: Iterable[str]) -> list[StoredRecord]:
        return read_by_id(self.org, self.sobject, sorted(record_ids), deleted=True)

    def _compare(
        self,
        entries: Sequence[JournalEntry],
        current: Sequence[StoredRecord],
        sent: Mapping[EntryKey, str],
        just_written: Collection[EntryKey] = (),
        *,
        unknown: Collection[EntryKey] = (),
        were_unlocked: bool = False,
    ) -> list[_Change]:
        """Removes the entries that are finished, and returns the others.

        It notes what it finds in a field the first time, and again for those `just_written` by cpod.
        `were_unlocked` says that clients could write the records since they were last compared.
        """
        by_id = {record.id[:15]: record for record in current}
        texts = {
            (entry.record_id, entry.field): record.values[entry.field]
            for entry in entries
            if (record := by_id.get(entry.record_id)) and entry.field in record.values
        }
        differing = [each for each in entries if texts.get((each.record_id, each.field)) != each.token]
        contents = self.journal.read_tokens(
            text for each in differing for text in (each.token, texts.get((each.record_id, each.field)))
        )
        changes = [
            replace(change, is_dead=entry.token in contents.erased)
            for entry in differing
            if (change := _find_change(entry, by_id.get(entry.record_id), contents, sent))
        ]
        # While a record is locked, another token of its own comes from automation, and may be an older one.
        may_be_newer = {
            change.key
            for change in changes
            if change.record and change.key in texts
            if (were_unlocked and not _is_as_found(change.entry, change.record, contents))
            or (change.key in unknown and texts[change.key] in contents.locked)
        }
        changes = self._mark_unlocked(self._without_finished(changes, contents, may_be_newer), just_written)
        kept = {change.key for change in changes}
        if not self.keeps_entries:
            finished = [each for each in entries if (each.record_id, each.field) not in kept]
            self.journal.remove(finished)
            self.purged |= {each.record_id for each in finished} - by_id.keys()
        self.journal.set_found(
            [
                entry._replace(
                    found_digest=contents.digest(entry.token, texts[change.key]),
                    found_modstamp=change.record.modstamp or "",
                    unlocked_ms=None if change.cause == "CHANGED_AFTER" else entry.unlocked_ms,
                )
                for change in changes
                if change.record and change.key in texts and change.cause != "LOCKED"
                if (entry := change.entry).found_modstamp is None or change.key in just_written
            ]
        )
        return changes

    def _mark_unlocked(self, changes: list[_Change], just_written: Collection[EntryKey]) -> list[_Change]:
        """Sets apart the changes that a client may have made before any run had compared the record."""
        if all(change.entry.unlocked_ms is None for change in changes):
            return changes
        org_is_ahead_ms = org_time(self.org).timestamp() * 1000 - now_ms()

        def may_be_a_clients(change: _Change) -> bool:
            entry, modstamp = change.entry, change.record and change.record.modstamp
            if entry.unlocked_ms is None or change.is_safe or change.key in just_written:
                return False
            if entry.found_modstamp is not None or not modstamp:  # The first comparison has decided.
                return True
            changed_ms = datetime.fromisoformat(modstamp).timestamp() * 1000 - org_is_ahead_ms
            return changed_ms >= entry.unlocked_ms - _CLOCK_MARGIN_MS

        return [
            replace(each, cause="CHANGED_UNLOCKED")
            if each.cause == "CHANGED_AFTER" and may_be_a_clients(each)
            else each
            for each in changes
        ]

    def _without_finished(
        self, changes: list[_Change], contents: TokenContents, may_be_newer: set[EntryKey]
    ) -> list[_Change]:
        """Leaves out the changes that are newer writes through cpod, and the values that are destroyed."""
        if not changes:
            return changes
        changed = {change.record.id: change.record for change in changes if change.record}
        newer = may_be_newer & {
            (value.record.id[:15], value.field.lower())
            for value in self.classifier.classify(self.sobject, list(changed.values()))
            if value.kind is ValueKind.ENCRYPTED
        }
        is_missing_purged = all(change.record for change in changes) or sees_all_records(self.org)
        may_be_cancelled = self.journal.has_unapproved_erasures()

        def is_finished(change: _Change) -> bool:
            token = change.entry.token
            if token in contents.revoked or (change.record is None and is_missing_purged):
                return True
            if change.is_safe or change.cause == "LOCKED":
                return False
            return change.key in newer or (token in contents.erased and not may_be_cancelled)

        return [change for change in changes if not is_finished(change)]

    def _put_back(self, changes: list[_Change], wanted: list[_Change]) -> RecheckResult:
        """Writes the `wanted` changes' earlier values, and rechecks their records."""
        by_record: defaultdict[str, list[_Change]] = defaultdict(list)
        for change in wanted:
            if change.earlier is not None:
                by_record[change.entry.record_id].append(change)
        written, rejected = self._write_records(by_record) if by_record else (set(), {})
        remaining = [change for change in changes if change.entry.record_id not in by_record]
        if by_record:
            entries = self.journal.list_entries(by_record)
            remaining += self._compare(entries, self._read(by_record), {}, written)

        result, remaining_keys = RecheckResult(), {change.key for change in remaining}
        for change in changes:
            if change.key in written and change.key not in remaining_keys:
                cause, listed = (
                    ("ERASED", result.erased) if change.is_erased else ("PUT_BACK", result.put_back)
                )
                listed.append(self._skipped(change, cause))
                result.put_back_live += not change.is_dead
                result.put_back_clear += change.entry.was_clear
        for change in remaining:
            result.has_journalled_tokens |= not change.entry.was_clear
            cause = "CHANGED_AGAIN" if change.key in written else change.cause
            result.journalled.append(self._skipped(change, rejected.get(change.entry.record_id, cause)))
        return result

    def _write_records(self, by_record: Mapping[str, list[_Change]]) -> tuple[set[EntryKey], dict[str, str]]:
        """Returns the entries that it wrote, and by record id the code of each rejection."""
        before = {record.id: record for record in self._read(by_record)}
        time.sleep(QUIET_SECONDS)
        epoch = self.journal.read_epoch()
        quiet = [
            record
            for record in self._read(by_record)
            if record == before.get(record.id)
            and all(_is_as_compared(change, record) for change in by_record[record.id[:15]])
        ]
        # These writes set off triggers too, which may change the records' other fields.
        self.journal.add(self.sobject.key, self.classifier.classify(self.sobject, quiet), epoch)
        written: set[EntryKey] = set()
        rejected = {}
        for record in quiet:
            self.locker.renew()
            changes = by_record[record.id[:15]]
            clear = [change.entry for change in changes if change.entry.was_clear]
            if not self.journal.begin_put_back(record.id[:15], clear):
                rejected[record.id[:15]] = "BEING_ERASED"
                continue
            try:
                with self.journal.ending_request(record.id):
                    # Past the proxy, since the fields are to store exactly what they did.
                    earlier = {each.entry.field: each.earlier for each in changes}
                    update_if_unmodified(self.org, self.sobject, record, earlier)
            except OrgError as error:
                if error.status not in (400, 404, 412):
                    raise
                if error.status != 412:
                    rejected[record.id[:15]] = error.code
            else:
                written.update(change.key for change in changes)
        return written, rejected

    def _skipped(self, change: _Change, cause: str) -> SkippedValue:
        entry, schema = change.entry, self.sobject.schema.fields.get(change.entry.field)
        record_id = change.record.id if change.record else entry.record_id
        return SkippedValue(self.sobject.name, record_id, schema.name if schema else entry.field, cause)


def _is_as_compared(change: _Change, record: StoredRecord) -> bool:
    name = change.entry.field
    return change.record is not None and change.record.values[name] == record.values[name]


def _find_change(
    entry: JournalEntry, record: StoredRecord | None, contents: TokenContents, sent: Mapping[EntryKey, str]
) -> _Change | None:
    """Compares one field with its entry. Returns None if it has the same value, in any form. No I/O."""
    if record is None or entry.field not in record.values:
        return _Change(entry, record, None, "NOT_VISIBLE")
    stored, sent_text = record.values[entry.field], sent.get((entry.record_id, entry.field))
    value, is_erased = contents.values.get(entry.token), entry.token in contents.erased
    if stored and stored == sent_text:
        if is_erased and not entry.was_clear and not stored.startswith("cpod"):  # Released, and erased.
            return _Change(entry, record, entry.token, "ERASED", is_safe=True, is_erased=True)
        return None
    if value is not None and value in (stored, contents.values.get(stored or "")):
        return None
    if entry.was_clear and stored in set(stored_forms(entry.token)):
        return None

    earlier = value if entry.was_clear else entry.token
    obstacles = {  # The first that applies is reported.
        "LOCKED": entry.was_clear and entry.token in contents.locked,
        "BEING_ERASED": entry.was_clear and is_erased,
        "DAMAGED": earlier is None,
        "SUSPENDED": entry.was_clear and entry.token in contents.suspended,
        "IN_RECYCLE_BIN": record.is_deleted,
    }
    if cause := next((cause for cause, applies in obstacles.items() if applies), None):
        return _Change(entry, record, None, cause)
    known_tokens = [*stored_forms(entry.token)] if entry.was_clear else [entry.token]
    if sent_text and sent_text.startswith("cpod"):
        known_tokens.append(sent_text)
    is_safe = any(is_corrupted_token(stored, token) for token in known_tokens)
    is_as_reported = is_safe or _is_as_found(entry, record, contents)
    return _Change(entry, record, earlier, "CHANGED_AFTER" if is_as_reported else "CHANGED_SINCE", is_safe)


def _is_as_found(entry: JournalEntry, record: StoredRecord, contents: TokenContents) -> bool:
    """Whether nobody has written the field since a recheck found it changed, if one has."""
    digest = contents.digest(entry.token, record.values[entry.field])
    if digest and entry.found_digest:
        return digest == entry.found_digest
    return entry.found_modstamp in (None, record.modstamp)
