"""Rewrites one batch of records: fence, read, upload, read again, start, check."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from cpod.errors import CpodError
from cpod.org import bulk
from cpod.org.classify import ClassifiedValue, Classifier, ValueKind
from cpod.org.migration import history
from cpod.org.migration.record_locks import RecordLocker
from cpod.org.migration.selection import MigrationTarget, looks_like_placeholder
from cpod.org.records import ObjectFields, StoredRecord, stored_by_id
from cpod.org.session import Org, OrgError
from cpod.runtime import encrypt
from cpod.state.snapshot import PolicySnapshot

_ATTEMPTS = 3
_THROUGH_SIV = 44
_TOO_MANY_FOR_CHANCE = 3
_TRIAL_FROM = 10
# The proxy refuses a whole upload for one such row.
_ROW_FAULTS = {"DUPLICATE_VALUE", "STRING_TOO_LONG", "CPOD_TOO_LARGE", "CPOD_VALUE_BUSY", "CPOD_NO_POLICY"}

Problems = Iterator[tuple[ClassifiedValue, str]]  # Each with its cause.


@dataclass(slots=True)
class RecordUpdate:
    record: StoredRecord
    values: list[ClassifiedValue] = field(default_factory=list)
    texts: dict[str, str] = field(default_factory=dict, repr=False)  # What to write, by lower-case name.

    def is_as(self, now: StoredRecord | None) -> bool:
        """Other fields may change, since the job does not write them."""
        return (
            now is not None
            and not now.is_deleted
            and now.selectors == self.record.selectors
            and all(now.values[name] == self.record.values[name] for name in self.texts)
        )


@dataclass(slots=True)
class BatchWriter:
    org: Org
    proxied: Org
    judge: Classifier
    fencer: RecordLocker
    layout: ObjectFields
    aim: MigrationTarget
    disclose: Callable[[Sequence[ClassifiedValue]], None]  # Called before they are written.
    written: Counter[tuple[str, ValueKind]] = field(default_factory=Counter)  # By field and what it held.

    def dry_run(self, values: Sequence[ClassifiedValue]) -> Problems:
        rows: list[RecordUpdate] = []
        yield from self._prepare(values, rows)
        self._count(value for row in rows for value in row.values)

    def rewrite(self, record_ids: list[str], told: set[tuple[str, str]]) -> Problems:
        """`told` has the ids and fields that were reported already."""
        self.fencer.enclose(record_ids)
        yield from self._attempt(record_ids, _ATTEMPTS, told)

    def choose_trial_records(self, values: Sequence[ClassifiedValue]) -> set[str]:
        """A few records to seal first, so that a trigger which destroys tokens costs few values."""
        if self.aim.is_release or len({value.record.id for value in values}) < _TRIAL_FROM:
            return set()
        tried = {name for name, _ in self.written}
        by_field = defaultdict(list)
        for value in values:
            if value.field not in tried:
                by_field[value.field].append(value.record.id)
        return {record_id for ids in by_field.values() for record_id in ids[:_TOO_MANY_FOR_CHANCE]}

    def _attempt(self, record_ids: list[str], attempts: int, told: set[tuple[str, str]]) -> Problems:
        stored = stored_by_id(self.org, self.layout, record_ids, deleted=True)
        rows: list[RecordUpdate] = []
        for value, cause in self._prepare(self.judge.classify(self.layout, stored), rows):
            if (value.record.id, value.field) not in told:
                told.add((value.record.id, value.field))
                yield value, cause
        if self.aim.is_release:  # An upload gives Salesforce the values, even if its job never runs.
            self.disclose([value for row in rows for value in row.values])
        changed: list[RecordUpdate] = []
        yield from self._in_bulk([row for row in rows if bulk.NULL not in row.texts.values()], changed)
        for row in (row for row in rows if bulk.NULL in row.texts.values()):
            yield from self._alone(row, changed)
        if changed and attempts > 1:
            yield from self._attempt([row.record.id for row in changed], attempts - 1, told)
        else:
            yield from _all(changed, "KEEPS_CHANGING")

    def _prepare(self, values: Sequence[ClassifiedValue], into: list[RecordUpdate]) -> Problems:
        """Tokens are opened by the proxy, so that its access rules and its log apply."""
        view, wanted = self.judge.snapshot(), []
        for value in filter(self.aim.needs_rewriting, values):
            if cause := self.aim.reason_to_skip(value, view):
                yield value, cause
            else:
                wanted.append(value)
        sealed = list(dict.fromkeys(value.record.id for value in wanted if value.kind is not ValueKind.CLEAR))
        opened = {one.id: one for one in stored_by_id(self.proxied, self._of(wanted), sealed, deleted=True)}
        rows: dict[str, RecordUpdate] = {}
        for value in wanted:
            source = value.record if value.kind is ValueKind.CLEAR else opened.get(value.record.id)
            if source is None:  # Deleted meanwhile.
                yield value, "IN_RECYCLE_BIN"
            elif looks_like_placeholder(text := source.values[value.field.lower()], value, view):
                yield value, "RESTRICTED"
            else:
                row = rows.setdefault(value.record.id, RecordUpdate(value.record))
                row.values.append(value)
                row.texts[value.field.lower()] = text or ""
        into += rows.values()

    def _of(self, values: Sequence[ClassifiedValue]) -> ObjectFields:
        """No other field is opened."""
        names = {value.field for value in values}
        return ObjectFields(
            self.layout.schema, tuple(f for f in self.layout.fields if f.name in names), (), ()
        )

    def _in_bulk(self, rows: list[RecordUpdate], changed: list[RecordUpdate]) -> Problems:
        if not rows:
            return
        job_id = bulk.create_job(self.proxied, self.layout.name)
        self.fencer.remember_job(job_id)
        try:
            bulk.upload(self.proxied, job_id, {row.record.id: row.texts for row in rows})
        except OrgError as error:
            if error.code not in _ROW_FAULTS:
                raise
            self.fencer.end_job()
            yield from self._in_halves(rows, changed) if len(rows) > 1 else _all(rows, error.code)
            return
        if stale := self._stale(rows):
            self.fencer.end_job()
            changed += stale.values()
            # Smaller jobs are less likely to be overtaken again.
            yield from self._in_halves([row for row in rows if row.record.id not in stale], changed)
            return
        self._announce(rows)
        bulk.start(self.org, job_id)
        state = bulk.wait_for_job(self.org, job_id, self.fencer.renew)
        results = bulk.results(self.org, job_id)
        if state != "JobComplete" and not (results.saved or results.failed):
            self.fencer.remember_job(None)  # The job stays, for its message.
            raise CpodError(f"Bulk job {job_id} ended as {state}. Salesforce's Setup says why.")
        self.fencer.end_job()
        for row in rows:
            if row.record.id not in results.saved:
                yield from _all([row], results.failed.get(row.record.id, "NOT_PROCESSED"))
        yield from self._check([row for row in rows if row.record.id in results.saved], results.saved)

    def _in_halves(self, rows: list[RecordUpdate], changed: list[RecordUpdate]) -> Problems:
        yield from self._in_bulk(rows[: len(rows) // 2], changed)
        yield from self._in_bulk(rows[len(rows) // 2 :], changed)

    def _alone(self, row: RecordUpdate, changed: list[RecordUpdate]) -> Problems:
        """For a value that Bulk API would take for an order to clear the field."""
        self.fencer.renew()
        if self._stale([row]):
            changed.append(row)
            return
        self._announce([row])
        try:
            self.proxied.send("PATCH", f"sobjects/{self.layout.name}/{row.record.id}", json=row.texts)
        except OrgError as error:
            if error.status not in (400, 404):
                raise
            yield from _all([row], error.code)
        else:
            self._count(row.values)
            yield from () if self.aim.is_release else self._check_alone(row)

    def _check_alone(self, row: RecordUpdate) -> Problems:
        """The tokens that went up are not known here, so any that does not open counts as spoilt."""
        broken = {
            now.field
            for now in self.judge.classify(self.layout, list(self._read([row]).values()))
            if now.kind in (ValueKind.CLEAR, ValueKind.DAMAGED) and "cpod" in (now.stored or "").lower()
        }
        if spoilt := [value for value in row.values if value.field in broken]:
            old = {value.field: value.stored for value in spoilt}
            self.org.send("PATCH", f"sobjects/{self.layout.name}/{row.record.id}", json=old)
            yield from ((value, "CHANGED_AFTER") for value in spoilt)
            raise self._spoiling(1, 1)

    def _stale(self, rows: list[RecordUpdate]) -> dict[str, RecordUpdate]:
        now = self._read(rows)
        return {row.record.id: row for row in rows if not row.is_as(now.get(row.record.id))}

    def _read(self, rows: list[RecordUpdate]) -> dict[str, StoredRecord]:
        ids = [row.record.id for row in rows]
        return {each.id: each for each in stored_by_id(self.org, self.layout, ids, deleted=True)}

    def _announce(self, rows: list[RecordUpdate]) -> None:
        values = [value for row in rows for value in row.values]
        _check_policies(self.judge.snapshot(), self.aim, values)
        if not self.aim.is_release:
            self.disclose(values)

    def _check(self, rows: list[RecordUpdate], saved: bulk.ValuesByRecord) -> Problems:
        now, values = self._read(rows), [value for row in rows for value in row.values]
        self._count(values)
        spoilt: defaultdict[str, dict[str, str]] = defaultdict(dict)
        altered = []
        for value in values:
            record, name = now.get(value.record.id), value.field.lower()
            if record is None or record.values[name] == saved[record.id][name]:
                continue
            altered.append(value)
            if not self.aim.is_release and _is_spoilt(record.values[name], saved[record.id][name]):
                spoilt[record.id][name] = value.stored or ""
        try:
            yield from ((value, "CHANGED_AFTER") for value in altered)
            for value in history.overwritten(self.org, self.layout, values, saved):
                yield value, "OVERWRITTEN"
        finally:  # Even if the report cannot be written, or history read.
            if spoilt:
                raise self._spoiling(self._put_back(spoilt), len(spoilt))
        if not self.aim.is_release:
            _check_few_changed(self.layout.name, values, altered)

    def _put_back(self, cells: bulk.ValuesByRecord) -> int:
        """This process has the last copy of values whose tokens a trigger has changed."""
        job_id = bulk.create_job(self.org, self.layout.name)
        self.fencer.remember_job(job_id)
        bulk.upload(self.org, job_id, cells)
        bulk.start(self.org, job_id)
        bulk.wait_for_job(self.org, job_id, self.fencer.renew)
        return len(bulk.results(self.org, job_id).saved)

    def _spoiling(self, restored: int, spoilt: int) -> CpodError:
        return CpodError(
            f"Something in the org, such as a trigger or flow, changes tokens in {self.layout.name}, so they "
            f"no longer open. The old values were put back in {restored} of {spoilt} records, which the "
            "report lists as CHANGED_AFTER. Turn that automation off, and run this again."
        )

    def _count(self, values: Iterable[ClassifiedValue]) -> None:
        self.written.update((value.field, value.kind) for value in values)


def _is_spoilt(stored: str | None, token: str) -> bool:
    """Whether this is what is left of the token, and not someone's newer value."""
    # A newer token of the record has the same key and origin, but differs from the SIV on.
    text, whole = (stored or "").lower(), token.lower()
    head, text, whole = ("".join(filter(str.isalnum, each)) for each in (whole[:_THROUGH_SIV], text, whole))
    return head in text or (text.startswith("cpod") and whole.startswith(text))


def _check_few_changed(
    object_name: str, values: Sequence[ClassifiedValue], altered: Sequence[ClassifiedValue]
) -> None:
    """Nothing shows whether these are newer values or a trigger's work, which the next job would meet too."""
    written = Counter(value.field for value in values)
    for name, count in Counter(value.field for value in altered).items():
        if count >= _TOO_MANY_FOR_CHANCE and 2 * count > written[name]:
            raise CpodError(
                f"Something changed {count:,} of the {written[name]:,} values of {object_name}.{name} "
                "once they were sealed. The report lists them as CHANGED_AFTER. If a trigger or flow did it, "
                "turn that off and restore them from your export before you run this again."
            )


def _check_policies(view: PolicySnapshot, aim: MigrationTarget, values: Sequence[ClassifiedValue]) -> None:
    """An uploaded job is started past the proxy, so nothing else would notice that its policies changed."""
    if any(value.rule and view.sends_plaintext(value.rule) != aim.is_release for value in values):
        raise CpodError("A release of these fields began or was cancelled meanwhile. Run this again.")
    for name in {value.token_policy for value in values} | {
        value.rule and value.rule.policy for value in values
    }:
        if name and view.by_name[name].is_ended:
            raise encrypt.destroyed_refusal(view.by_name[name])
        if name and view.by_name[name].is_suspended:
            raise encrypt.suspended_refusal(view.by_name[name])


def _all(rows: Iterable[RecordUpdate], cause: str) -> Problems:
    return ((value, cause) for row in rows for value in row.values)
