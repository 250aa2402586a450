"""Rewrites one batch of records without losing a value that someone else writes meanwhile.

1. Lock the records, so that proxies refuse protected writes to them.
2. Read them, and work out the plaintext of each value.
3. Upload the plaintext as a Bulk job through the proxy, which encrypts it unless this is a release.
4. Read the records again. Those that changed, as by a write that bypassed the proxies, go back to step 2.
5. Start the job, and wait for it.
6. Read the records once more, to check that Salesforce stores what was sent. If a trigger has corrupted a
   token, put the old value back and stop.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from cpod.errors import CpodError
from cpod.org import bulk
from cpod.org.classify import ClassifiedValue, Classifier, ValueKind
from cpod.org.migration import history
from cpod.org.migration.record_locks import RecordLocker
from cpod.org.migration.selection import MigrationTarget, looks_like_placeholder
from cpod.org.records import ObjectFields, StoredRecord, read_by_id
from cpod.org.session import Org, OrgError
from cpod.runtime import encrypt
from cpod.state.snapshot import PolicySnapshot

_ATTEMPTS = 3  # For a record that keeps changing between the first read and the second.
_TOKEN_HEAD_LENGTH = 44  # A token's prefix, key reference and origin tag, and most of its SIV.
_TOO_MANY_FOR_CHANCE = 3  # This many values of a field, changed at once, suggest a trigger.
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
    texts: dict[str, str] = field(default_factory=dict, repr=False)  # What to write, by lower-case name.

    @property
    def fits_bulk_api(self) -> bool:
        """False if a value is the text that Bulk API takes for an instruction to clear the field."""
        return bulk.NULL not in self.texts.values()

    def is_still_current(self, current: StoredRecord | None) -> bool:
        """Whether the record still has the values and selectors from which this update was made.

        Other fields may have changed, since the job does not write them.
        """
        return (
            current is not None
            and not current.is_deleted
            and current.selectors == self.record.selectors
            and all(current.values[name] == self.record.values[name] for name in self.texts)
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
    sobject: ObjectFields
    target: MigrationTarget
    disclose: Callable[[Sequence[ClassifiedValue]], None]  # Logs values before they are written.
    written: Counter[tuple[str, ValueKind]] = field(default_factory=Counter)  # By field and earlier kind.

    def dry_run(self, values: Sequence[ClassifiedValue]) -> Problems:
        """Counts the values that `rewrite` would write, and yields those that it would skip."""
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
        return {record_id for ids in by_field.values() for record_id in ids[:_TOO_MANY_FOR_CHANCE]}

    def _try_to_rewrite(
        self, record_ids: list[str], attempts: int, reported: set[tuple[str, str]]
    ) -> Problems:
        stored = read_by_id(self.org, self.sobject, record_ids, deleted=True)
        updates: list[RecordUpdate] = []
        for value, cause in self._plan_updates(self.classifier.classify(self.sobject, stored), updates):
            if (value.record.id, value.field) not in reported:
                reported.add((value.record.id, value.field))
                yield value, cause
        if self.target.is_release:  # An upload gives Salesforce the values, even if its job never runs.
            self.disclose(_values_of(updates))
        retry: list[RecordUpdate] = []  # The records that changed before they could be written.
        yield from self._write_in_bulk([update for update in updates if update.fits_bulk_api], retry)
        for update in updates:
            if not update.fits_bulk_api:
                yield from self._write_by_rest(update, retry)
        if retry and attempts > 1:
            yield from self._try_to_rewrite([update.record.id for update in retry], attempts - 1, reported)
        else:
            yield from _problems_for(retry, "KEEPS_CHANGING")

    def _plan_updates(self, values: Sequence[ClassifiedValue], into: list[RecordUpdate]) -> Problems:
        """Appends an update for each record to `into`, and yields the values that must be skipped.

        Tokens are decrypted by reading them through the proxy, so that its access rules and access log apply.
        """
        snapshot, wanted = self.classifier.snapshot(), []
        for value in filter(self.target.needs_rewriting, values):
            if cause := self.target.reason_to_skip(value, snapshot):
                yield value, cause
            else:
                wanted.append(value)
        encrypted_ids = list(
            dict.fromkeys(value.record.id for value in wanted if value.kind is not ValueKind.CLEAR)
        )
        decrypted = {
            one.id: one
            for one in read_by_id(self.proxied, self._only_fields_of(wanted), encrypted_ids, deleted=True)
        }
        updates: dict[str, RecordUpdate] = {}
        for value in wanted:
            source = value.record if value.kind is ValueKind.CLEAR else decrypted.get(value.record.id)
            if source is None:  # Deleted meanwhile.
                yield value, "IN_RECYCLE_BIN"
            elif looks_like_placeholder(text := source.values[value.field.lower()], value, snapshot):
                yield value, "RESTRICTED"
            else:
                update = updates.setdefault(value.record.id, RecordUpdate(value.record))
                update.values.append(value)
                update.texts[value.field.lower()] = text or ""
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
            bulk.upload_records(self.proxied, job_id, {update.record.id: update.texts for update in updates})
        except OrgError as error:
            if error.code not in _SINGLE_ROW_ERRORS:
                raise
            self.locker.end_job()
            if len(updates) > 1:
                yield from self._write_in_halves(updates, retry)
            else:
                yield from _problems_for(updates, error.code)
            return
        if stale := self._find_stale(updates):
            self.locker.end_job()
            retry += stale.values()
            # Smaller jobs are less likely to be overtaken again.
            unchanged = [update for update in updates if update.record.id not in stale]
            yield from self._write_in_halves(unchanged, retry)
            return
        yield from self._run_uploaded_job(job_id, updates)

    def _run_uploaded_job(self, job_id: str, updates: list[RecordUpdate]) -> Problems:
        self._before_writing(updates)
        bulk.start_job(self.org, job_id)
        state = bulk.wait_for_job(self.org, job_id, self.locker.renew)
        results = bulk.read_results(self.org, job_id)
        if state != "JobComplete" and not (results.saved or results.failed):
            self.locker.remember_job(None)  # Do not delete it: Setup shows why it failed.
            raise CpodError(f"Bulk job {job_id} ended as {state}. Salesforce's Setup says why.")
        self.locker.end_job()
        for update in updates:
            if update.record.id not in results.saved:
                yield from _problems_for([update], results.failed.get(update.record.id, "NOT_PROCESSED"))
        written = [update for update in updates if update.record.id in results.saved]
        yield from self._check_bulk_write(written, results.saved)

    def _write_in_halves(self, updates: list[RecordUpdate], retry: list[RecordUpdate]) -> Problems:
        yield from self._write_in_bulk(updates[: len(updates) // 2], retry)
        yield from self._write_in_bulk(updates[len(updates) // 2 :], retry)

    def _write_by_rest(self, update: RecordUpdate, retry: list[RecordUpdate]) -> Problems:
        """Writes one update that Bulk API cannot carry, or adds it to `retry` if its record changed."""
        self.locker.renew()
        if self._find_stale([update]):
            retry.append(update)
            return
        self._before_writing([update])
        try:
            self.proxied.send("PATCH", f"sobjects/{self.sobject.name}/{update.record.id}", json=update.texts)
        except OrgError as error:
            if error.status not in (400, 404):
                raise
            yield from _problems_for([update], error.code)
        else:
            self._count_written(update.values)
            if not self.target.is_release:
                yield from self._check_rest_write(update)

    def _check_rest_write(self, update: RecordUpdate) -> Problems:
        """Restores the old values and raises if a trigger has corrupted the record's new tokens.

        The proxy made those tokens, and they are not known here. So whatever looks like part of a token and
        does not decrypt counts as corrupted.
        """
        broken = {
            current.field
            for current in self.classifier.classify(self.sobject, list(self._read_again([update]).values()))
            if current.kind in (ValueKind.CLEAR, ValueKind.DAMAGED)
            and "cpod" in (current.stored or "").lower()
        }
        if corrupted := [value for value in update.values if value.field in broken]:
            old = {value.field: value.stored for value in corrupted}
            self.org.send("PATCH", f"sobjects/{self.sobject.name}/{update.record.id}", json=old)
            yield from ((value, "CHANGED_AFTER") for value in corrupted)
            raise self._corruption_error(1, 1)

    def _find_stale(self, updates: list[RecordUpdate]) -> dict[str, RecordUpdate]:
        """Reads the records again, and returns by id the updates whose record has changed."""
        current = self._read_again(updates)
        return {
            update.record.id: update
            for update in updates
            if not update.is_still_current(current.get(update.record.id))
        }

    def _read_again(self, updates: list[RecordUpdate]) -> dict[str, StoredRecord]:
        ids = [update.record.id for update in updates]
        return {each.id: each for each in read_by_id(self.org, self.sobject, ids, deleted=True)}

    def _before_writing(self, updates: list[RecordUpdate]) -> None:
        """Checks the policies again and logs a migration's values. A release logs before its upload."""
        values = _values_of(updates)
        _require_unchanged_policies(self.classifier.snapshot(), self.target, values)
        if not self.target.is_release:
            self.disclose(values)

    def _check_bulk_write(self, updates: list[RecordUpdate], saved: bulk.ValuesByRecord) -> Problems:
        """Compares what Salesforce stores with what the job `saved`, and yields what differs."""
        current, values = self._read_again(updates), _values_of(updates)
        self._count_written(values)
        corrupted: defaultdict[str, dict[str, str]] = defaultdict(dict)
        altered = []
        for value in values:
            record, name = current.get(value.record.id), value.field.lower()
            if record is None:
                continue
            stored, sent = record.values[name], saved[record.id][name]
            if stored == sent:
                continue
            altered.append(value)
            if not self.target.is_release and _is_corrupted_token(stored, sent):
                corrupted[record.id][name] = value.stored or ""
        try:
            yield from ((value, "CHANGED_AFTER") for value in altered)
            for value in history.find_overwritten(self.org, self.sobject, values, saved):
                yield value, "OVERWRITTEN"
        finally:  # Restore the values even if the report cannot be written, or history cannot be read.
            if corrupted:
                raise self._corruption_error(self._restore_values(corrupted), len(corrupted))
        if not self.target.is_release:
            _stop_if_most_changed(self.sobject.name, values, altered)

    def _restore_values(self, old_values: bulk.ValuesByRecord) -> int:
        """Writes old values straight to Salesforce, and returns in how many records that worked.

        Once a trigger has corrupted their tokens, this process has the last copy of these values.
        """
        job_id = bulk.create_job(self.org, self.sobject.name)
        self.locker.remember_job(job_id)
        bulk.upload_records(self.org, job_id, old_values)
        bulk.start_job(self.org, job_id)
        bulk.wait_for_job(self.org, job_id, self.locker.renew)
        return len(bulk.read_results(self.org, job_id).saved)

    def _corruption_error(self, restored: int, corrupted: int) -> CpodError:
        return CpodError(
            f"Something in the org, such as a trigger or flow, changes tokens in {self.sobject.name}, so "
            f"they no longer decrypt. The old values were put back in {restored} of {corrupted} records, "
            "which the report lists as CHANGED_AFTER. Turn that automation off, and run this again."
        )

    def _count_written(self, values: Iterable[ClassifiedValue]) -> None:
        self.written.update((value.field, value.kind) for value in values)


def _is_corrupted_token(stored: str | None, token: str) -> bool:
    """Whether `stored` is what a trigger has left of `token`, and not someone's newer value.

    A trigger may change its case, strip its punctuation, add text to it or cut it short.
    """

    def simplified(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower()))

    text = simplified(stored or "")
    # A newer token of the record has the same key and origin, but differs from the SIV on.
    has_head = simplified(token[:_TOKEN_HEAD_LENGTH]) in text
    is_truncated = text.startswith("cpod") and simplified(token).startswith(text)
    return has_head or is_truncated


def _stop_if_most_changed(
    object_name: str, values: Sequence[ClassifiedValue], altered: Sequence[ClassifiedValue]
) -> None:
    """Raises if most of a field's values changed as soon as they were written.

    Nothing shows whether they are newer values or a trigger's work, so they cannot be restored. But a trigger
    would do the same to the next batch.
    """
    written = Counter(value.field for value in values)
    for name, count in Counter(value.field for value in altered).items():
        if count >= _TOO_MANY_FOR_CHANCE and 2 * count > written[name]:
            raise CpodError(
                f"Something changed {count:,} of the {written[name]:,} values of {object_name}.{name} "
                "once they were encrypted. The report lists them as CHANGED_AFTER. If a trigger or flow did "
                "it, turn that off and restore them from your export before you run this again."
            )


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
