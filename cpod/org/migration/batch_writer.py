"""Rewrites one batch of records without losing a value to another writer, or bringing back an erased one.

1. Lock the records, so that proxies refuse protected writes to them.
2. Read them, work out the plaintext of each value, and journal what all their protected fields store.
3. Upload the plaintext as a Bulk job through the proxy, which encrypts it unless this is a release.
4. Read the records again. Those that changed, as by a write that bypassed the proxies, go back to step 2.
   So do those that an erasure has met, which is checked at each of the steps 2, 3 and 5.
5. Start the job, and wait for it.
6. Read the records once more, and compare every protected field with the journal. If Salesforce has changed
   one, put it back where that is safe, and stop (recheck.py).
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field

from cpod.errors import CpodError
from cpod.org import bulk
from cpod.org.classify import ClassifiedValue, Classifier, ValueKind
from cpod.org.migration import history
from cpod.org.migration.journal import Journal, is_journalled_clear
from cpod.org.migration.recheck import Recheck, ValuesChanged
from cpod.org.migration.record_locks import RecordLocker
from cpod.org.migration.selection import MigrationTarget, is_unwanted_filling, looks_like_placeholder
from cpod.org.records import ObjectFields, StoredRecord, read_by_id
from cpod.org.session import Org, OrgError
from cpod.runtime import encrypt
from cpod.state.snapshot import PolicySnapshot

_ATTEMPTS = 3  # For a record that keeps changing between the first read and the second.
_TRIAL_VALUES = 3  # Of each field.
_MIN_RECORDS_FOR_TRIAL = 10
# The proxy refuses a whole upload for one row with such an error. Halving the upload finds the row.
_SINGLE_ROW_ERRORS = {
    "DUPLICATE_VALUE",
    "STRING_TOO_LONG",
    "CPOD_TOO_LARGE",
    "CPOD_VALUE_BUSY",
    "CPOD_NO_POLICY",
}

Problems = Iterator[tuple[ClassifiedValue, str]]  # Values that need attention, each with its cause.


@dataclass(slots=True)
class RecordUpdate:
    """The values to rewrite in one record."""

    record: StoredRecord  # As it was first read.
    values: list[ClassifiedValue] = field(default_factory=list)
    # What to write, by lower-case name. None clears the field.
    texts: dict[str, str | None] = field(default_factory=dict, repr=False)

    @property
    def fits_bulk_api(self) -> bool:
        """False if a value is the text that Bulk API takes for an instruction to clear the field."""
        return bulk.NULL not in self.texts.values()

    @property
    def cells(self) -> dict[str, str]:
        """The texts as a Bulk job takes them."""
        return {name: bulk.NULL if text is None else text for name, text in self.texts.items()}

    def is_still_current(self, current: StoredRecord | None) -> bool:
        """Whether the record still has the values and selectors from which this update was made.

        The protected fields that the job does not write count too, since the journal has their values.
        """
        return (
            current is not None
            and not current.is_deleted
            and current.selectors == self.record.selectors
            and current.values == self.record.values
        )


@dataclass(slots=True)
class BatchWriter:
    """Rewrites batches of one object's records, by the steps that the module's docstring lists.

    `rewrite` and `dry_run` are generators. They do their work as they are consumed, and yield the values that
    they skip or that need checking.
    """

    org: Org  # Straight to Salesforce.
    proxied: Org  # Through the job's private proxy, which encrypts and decrypts.
    classifier: Classifier
    locker: RecordLocker
    journal: Journal
    sobject: ObjectFields
    target: MigrationTarget
    disclose: Callable[[Sequence[ClassifiedValue]], None]  # Logs values before they are written.
    written: Counter[tuple[str, ValueKind]] = field(default_factory=Counter)  # By field and earlier kind.
    _epoch: int = 0  # After which the records that are being written were read.

    def dry_run(self, values: Sequence[ClassifiedValue]) -> Problems:
        """Counts the values that `rewrite` would write, and yields those that it would skip."""
        self._epoch = self.journal.read_epoch()
        updates: list[RecordUpdate] = []
        yield from self._plan_updates(values, updates)
        self._count_written(_values_of(updates))

    def rewrite(self, record_ids: list[str], reported: set[tuple[str, str]]) -> Problems:
        """Locks the records and rewrites their values. The caller unlocks them.

        `reported` has the pairs of record id and field that are in the report already, and is added to.
        """
        self.locker.lock_records(record_ids)
        yield from self._try_to_rewrite(record_ids, _ATTEMPTS, reported)

    def choose_trial_records(self, values: Sequence[ClassifiedValue]) -> set[str]:
        """Returns a few records to encrypt first, for each field that this writer has not yet written.

        A trigger that destroys tokens is then noticed at the cost of a few values, and not of a whole batch.
        """
        if self.target.is_release or len({value.record.id for value in values}) < _MIN_RECORDS_FOR_TRIAL:
            return set()
        tried = {name for name, _ in self.written}
        by_field = defaultdict(list)
        for value in values:
            if value.field not in tried:
                by_field[value.field].append(value.record.id)
        return {record_id for ids in by_field.values() for record_id in ids[:_TRIAL_VALUES]}

    def _try_to_rewrite(
        self, record_ids: list[str], attempts: int, reported: set[tuple[str, str]]
    ) -> Problems:
        self._epoch = self.journal.read_epoch()
        stored = read_by_id(self.org, self.sobject, record_ids, deleted=True)
        values = self.classifier.classify(self.sobject, stored)
        updates: list[RecordUpdate] = []
        for value, cause in self._plan_updates(values, updates):
            if (value.record.id, value.field) not in reported:
                reported.add((value.record.id, value.field))
                yield value, cause
        planned = {update.record.id for update in updates}
        of_planned = [value for value in values if value.record.id in planned]
        retry: list[RecordUpdate] = []  # The records that changed before they could be written.
        updates = _set_aside(updates, self.journal.add(self.sobject.key, of_planned, self._epoch), retry)
        if self.target.is_release:  # An upload gives Salesforce the values, even if its job never runs.
            self.disclose(_values_of(updates))
        yield from self._write_in_bulk([update for update in updates if update.fits_bulk_api], retry)
        for update in updates:
            if not update.fits_bulk_api:
                yield from self._write_by_rest(update, retry)
        self.journal.end_batch()
        if retry and attempts > 1:
            yield from self._try_to_rewrite([update.record.id for update in retry], attempts - 1, reported)
        else:
            yield from _problems_for(retry, "KEEPS_CHANGING")

    def _plan_updates(self, values: Sequence[ClassifiedValue], into: list[RecordUpdate]) -> Problems:
        """Appends an update for each record to `into`, and yields the values that must be skipped.

        Tokens are decrypted by reading them through the proxy, so that its access rules and access log apply.
        """
        snapshot, wanted = self.classifier.snapshot(), []
        needed = list(filter(self.target.needs_rewriting, values))
        erasures, suspended = self.journal.find_erasures(needed), _records_with_suspended(values, snapshot)
        for value in needed:
            cause = self.target.reason_to_skip(value, snapshot) or erasures.get(
                (value.record.id, value.field)
            )
            if cause or value.record.id in suspended:
                yield value, cause or "SUSPENDED"
            else:
                wanted.append(value)
        encrypted_ids = list(dict.fromkeys(value.record.id for value in wanted if value.token_policy))
        decrypted = {
            one.id: one
            for one in read_by_id(self.proxied, self._only_fields_of(wanted), encrypted_ids, deleted=True)
        }
        updates: dict[str, RecordUpdate] = {}
        for value in wanted:
            source = decrypted.get(value.record.id) if value.token_policy else value.record
            if source is None:  # Deleted meanwhile.
                yield value, "IN_RECYCLE_BIN"
                continue
            text = None if value.kind is ValueKind.FORBIDDEN else source.values[value.field.lower()] or ""
            if text is not None and looks_like_placeholder(text, value, snapshot):
                was_erased = self.journal.find_met_by_erasure([value], self._epoch)
                yield value, "BEING_ERASED" if was_erased else "RESTRICTED"
            else:
                update = updates.setdefault(value.record.id, RecordUpdate(value.record))
                update.values.append(value)
                update.texts[value.field.lower()] = text
        into += updates.values()

    def _only_fields_of(self, values: Sequence[ClassifiedValue]) -> ObjectFields:
        """Narrows the object to these values' fields, so that the proxy decrypts no other."""
        names = {value.field for value in values}
        fields = tuple(each for each in self.sobject.fields if each.name in names)
        return ObjectFields(self.sobject.schema, fields, selectors=(), hidden=())

    def _write_in_bulk(self, updates: list[RecordUpdate], retry: list[RecordUpdate]) -> Problems:
        """Writes the updates as a Bulk job. Those whose record has changed go to `retry` instead."""
        if not updates:
            return
        job_id = bulk.create_job(self.proxied, self.sobject.name)
        self.locker.remember_job(job_id)
        try:
            outdated = self._upload(job_id, updates) or self._find_stale(updates)
        except OrgError as error:
            if error.code not in _SINGLE_ROW_ERRORS:
                raise
            self.locker.end_job()
            if len(updates) > 1:
                yield from self._write_in_halves(updates, retry)
            else:
                yield from _problems_for(updates, error.code)
            return
        if outdated := outdated or self._begin_write(updates, is_job=True):
            self.locker.end_job()
            # Smaller jobs are less likely to be overtaken again.
            yield from self._write_in_halves(_set_aside(updates, outdated, retry), retry)
            return
        yield from self._run_uploaded_job(job_id, updates, retry)

    def _upload(self, job_id: str, updates: list[RecordUpdate]) -> set[str]:
        """Gives the job its records. Returns those that an erasure has met; if any, it must not run."""
        values, ids = _values_of(updates), [update.record.id for update in updates]
        clear_job_id = job_id if self.target.is_release else None
        if met := self.journal.begin_upload(self.sobject.key, values, self._epoch, clear_job_id):
            return met
        try:
            bulk.upload_records(self.proxied, job_id, {update.record.id: update.cells for update in updates})
        except OrgError:  # The proxy refuses an erased record, and an erasure deletes the job of a release.
            if not self._find_erasures(updates):
                raise
        finally:
            self.journal.erase_late_keys(self.sobject.key, ids, self._epoch)
        return self._find_erasures(updates)

    def _run_uploaded_job(
        self, job_id: str, updates: list[RecordUpdate], retry: list[RecordUpdate]
    ) -> Problems:
        state, results = self._run_job(job_id, updates)
        has_run = bool(results.saved or results.failed)
        if state != "JobComplete" and not has_run and not self._find_erasures(updates):
            self.locker.forget_job(job_id)  # Do not delete it: Setup shows why it failed.
            raise CpodError(f"Bulk job {job_id} ended as {state}. Salesforce's Setup says why.")
        self.locker.end_job()
        rejected = [update for update in updates if update.record.id in results.failed]
        self.journal.remove(self.journal.list_entries(update.record.id for update in rejected))
        others = [update for update in updates if update.record.id not in results.failed]
        written = [update for update in others if update.record.id in results.saved]
        yield from self._recheck(others, written, results.saved)
        for update in updates:
            if not has_run:
                retry.append(update)
            elif update.record.id not in results.saved:
                yield from _problems_for([update], results.failed.get(update.record.id, "NOT_PROCESSED"))

    def _run_job(self, job_id: str, updates: list[RecordUpdate]) -> tuple[str, bulk.JobResults]:
        """Runs an uploaded job, and returns its final state. An erasure stops a release that is queued."""

        def on_poll() -> None:
            self.locker.renew()
            if self.target.is_release and self._find_erasures(updates):
                bulk.stop_job(self.org, job_id)

        try:
            bulk.start_job(self.org, job_id)
            return bulk.wait_for_job(self.org, job_id, on_poll), bulk.read_results(self.org, job_id)
        except OrgError as error:
            if error.status not in (400, 404) or not self._find_erasures(updates):
                raise
            return "Aborted", bulk.JobResults()

    def _write_in_halves(self, updates: list[RecordUpdate], retry: list[RecordUpdate]) -> Problems:
        yield from self._write_in_bulk(updates[: len(updates) // 2], retry)
        yield from self._write_in_bulk(updates[len(updates) // 2 :], retry)

    def _write_by_rest(self, update: RecordUpdate, retry: list[RecordUpdate]) -> Problems:
        """Writes one update that Bulk API cannot carry, or adds it to `retry` if its record changed."""
        self.locker.renew()
        if (
            self._find_stale([update])
            or (
                not self.target.is_release
                and self.journal.begin_upload(self.sobject.key, update.values, self._epoch, None)
            )
            or self._begin_write([update], is_job=False)
        ):
            retry.append(update)
            return
        path = f"sobjects/{self.sobject.name}/{update.record.id}"
        try:
            with self.journal.ending_request(update.record.id):
                self.proxied.send("PATCH", path, json=update.texts, headers=bulk.OWN_WRITE_HEADERS)
        except OrgError as error:
            if error.status not in (400, 404):
                raise
            self.journal.remove(self.journal.list_entries([update.record.id]))
            if self._find_erasures([update]):
                retry.append(update)
            else:
                yield from _problems_for([update], error.code)
            return
        finally:
            self.journal.erase_late_keys(self.sobject.key, [update.record.id], self._epoch)
        # The tokens that the proxy made are not known here.
        yield from self._recheck(
            [update], [update], {update.record.id: update.cells} if self.target.is_release else {}
        )

    def _find_erasures(self, updates: list[RecordUpdate]) -> set[str]:
        """Returns the records that an erasure has met since they were read."""
        return self.journal.find_met_by_erasure(_values_of(updates), self._epoch)

    def _find_stale(self, updates: list[RecordUpdate]) -> set[str]:
        """Reads the records again, and returns the short ids of those that have changed."""
        current = self._read_again(updates)
        return {
            update.record.id[:15]
            for update in updates
            if not update.is_still_current(current.get(update.record.id))
        }

    def _read_again(self, updates: list[RecordUpdate]) -> dict[str, StoredRecord]:
        ids = [update.record.id for update in updates]
        return {each.id: each for each in read_by_id(self.org, self.sobject, ids, deleted=True)}

    def _begin_write(self, updates: list[RecordUpdate], *, is_job: bool) -> set[str]:
        """Checks the policies again and announces the write, or returns the records that an erasure has met.

        It logs a migration's values. A release logs before its upload.
        """
        values, is_release = _values_of(updates), self.target.is_release
        _require_unchanged_policies(self.classifier.snapshot(), self.target, values)
        met = self.journal.begin_write(values, self._epoch, is_clear=is_release, is_job=is_job)
        if not (met or is_release):
            self.disclose(values)
        return met

    def _recheck(
        self, sent: list[RecordUpdate], written: list[RecordUpdate], saved: bulk.ValuesByRecord
    ) -> Problems:
        """Rechecks the records that were sent, and raises if Salesforce has changed a protected value.

        `written` are those that it is known to have saved, and `saved` has their texts where they are known.
        """
        current, values = self._read_again(sent), _values_of(written)
        self._count_written(values)
        texts = {
            (value.record.id[:15], value.field.lower()): saved[value.record.id][value.field.lower()]
            for value in values
            if value.record.id in saved
        }
        unknown = {(value.record.id[:15], value.field.lower()) for value in values} - texts.keys()
        recheck = Recheck(self.org, self.classifier, self.journal, self.locker, self.sobject)
        failure = None
        # History comes first, since the recheck removes the entries from which a later run could check it.
        try:
            known = [value for value in values if value.record.id in saved]
            for value in history.find_overwritten(self.org, self.sobject, known, saved):
                yield value, "OVERWRITTEN"
        except CpodError as error:  # What became of the changed values matters more, so it is raised last.
            failure, recheck.keeps_entries = error, True
        for value in self._find_filled(sent, current):
            yield value, "FILLED"
        ids = [update.record.id for update in sent]
        result = recheck.after_write(list(current.values()), ids, texts, unknown)
        changed = {(each.id, each.field) for each in result.changed}
        erased = {(each.id, each.field) for each in result.erased}
        for value in values:
            if (value.record.id, value.field) in erased:
                yield value, "ERASED"
            elif (value.record.id, value.field) not in changed and _was_undone(value, current, texts):
                self.written -= Counter([(value.field, value.kind)])
                yield value, "NOT_SAVED"
        if result.changed:
            raise ValuesChanged(result)
        if failure:
            raise failure

    def _find_filled(
        self, sent: list[RecordUpdate], current: Mapping[str, StoredRecord]
    ) -> list[ClassifiedValue]:
        """Returns the values that have appeared in empty protected fields, which have no journal entry."""
        filled = {
            (record.id, name)
            for update in sent
            if (record := current.get(update.record.id))
            for name, stored in update.record.values.items()
            if not stored and record.values[name]
        }
        records = [current[record_id] for record_id in sorted({record_id for record_id, _ in filled})]
        snapshot = self.classifier.snapshot()
        return [
            value
            for value in self.classifier.classify(self.sobject, records)
            if (value.record.id, value.field.lower()) in filled and is_unwanted_filling(value, snapshot)
        ]

    def _count_written(self, values: Iterable[ClassifiedValue]) -> None:
        self.written.update((value.field, value.kind) for value in values)


def _was_undone(
    value: ClassifiedValue, current: Mapping[str, StoredRecord], sent: Mapping[tuple[str, str], str]
) -> bool:
    """Whether Salesforce accepted a write and kept the earlier text, or has refilled a forbidden field."""
    if (record := current.get(value.record.id)) is None:
        return False
    stored = record.values[value.field.lower()]
    if value.kind is ValueKind.FORBIDDEN:
        return stored is not None
    if (text := sent.get((record.id[:15], value.field.lower()))) is None:
        return stored == value.stored and value.kind is not ValueKind.ENCRYPTED
    return stored == value.stored != text


def _records_with_suspended(values: Iterable[ClassifiedValue], snapshot: PolicySnapshot) -> set[str]:
    """Returns the records with a clear value that the journal cannot take while its policy is suspended."""
    return {
        value.record.id
        for value in values
        if value.rule
        and is_journalled_clear(value, snapshot)
        and snapshot.by_name[value.rule.policy].is_suspended
    }


def _set_aside(
    updates: list[RecordUpdate], short_ids: Set[str], retry: list[RecordUpdate]
) -> list[RecordUpdate]:
    """Adds the updates of these records to `retry`, and returns the others."""
    retry += (update for update in updates if update.record.id[:15] in short_ids)
    return [update for update in updates if update.record.id[:15] not in short_ids]


def _require_unchanged_policies(
    snapshot: PolicySnapshot, target: MigrationTarget, values: Sequence[ClassifiedValue]
) -> None:
    """Raises if the values' policies were released, protected again, revoked or suspended meanwhile.

    An uploaded job is started without the proxy, so nothing else would notice.
    """
    rules = [value.rule for value in values if value.rule]
    if any(snapshot.sends_plaintext(rule) != target.is_release for rule in rules):
        raise CpodError("A release of these fields began or was cancelled meanwhile. Run this again.")
    token_policies = {value.token_policy for value in values if value.token_policy}
    for name in token_policies | {rule.policy for rule in rules}:
        loaded = snapshot.by_name[name]
        if loaded.is_ended:
            raise encrypt.destroyed_refusal(loaded)
        if loaded.is_suspended:
            raise encrypt.suspended_refusal(loaded)


def _values_of(updates: Iterable[RecordUpdate]) -> list[ClassifiedValue]:
    return [value for update in updates for value in update.values]


def _problems_for(updates: Iterable[RecordUpdate], cause: str) -> Problems:
    return ((value, cause) for value in _values_of(updates))
