"""Finds out what the job of an interrupted run did, besides the changes that a recheck finds.

That run's results are gone, so the job's writes are known by their effect: the journalled value in another
form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cpod.catalog.rewrite_journal import JournalEntry
from cpod.org.classify import Classifier, ValueKind
from cpod.org.migration import history
from cpod.org.migration.journal import Journal, TokenContents
from cpod.org.migration.selection import SkippedValue, is_unwanted_filling
from cpod.org.records import ObjectFields, read_by_id
from cpod.org.session import Org


@dataclass(slots=True)
class InterruptedJob:
    """What such a job did in one object."""

    written: int = 0
    problems: list[SkippedValue] = field(default_factory=list)


def inspect_interrupted_job(
    org: Org, classifier: Classifier, journal: Journal, sobject: ObjectFields, entries: Sequence[JournalEntry]
) -> InterruptedJob:
    """Reads the records and history of the entries that no run has compared. It changes nothing."""
    compared = {entry.record_id for entry in entries if entry.found_modstamp is not None}
    by_key = {(entry.record_id, entry.field): entry for entry in entries if entry.record_id not in compared}
    since = {entry.record_id: entry.read_modstamp for entry in by_key.values()}
    records = read_by_id(org, sobject, sorted(since), deleted=True)
    values = classifier.classify(sobject, records)
    changes = [
        change
        for change in history.read_changes(org, sobject, {each.id: since[each.id[:15]] for each in records})
        if (change.record_id, change.name) in by_key
    ]
    texts = [entry.token for entry in by_key.values()]
    contents = journal.read_tokens(
        [*texts, *(each.stored for each in values), *(each.new for each in changes)]
    )

    overwritten = set()
    for change in changes:
        entry = by_key[change.record_id, change.name]
        if _is_rewritten(entry, change.new, contents) and change.old != _text_as_read(entry, contents):
            overwritten.add((entry.record_id, entry.field))

    job, snapshot = InterruptedJob(), classifier.snapshot()
    for value in values:
        key = value.record.id[:15], value.field.lower()
        if key in by_key:
            job.written += _is_rewritten(by_key[key], value.stored, contents)
            cause = "OVERWRITTEN" if key in overwritten else None
        else:  # It was empty, unless it is forbidden. A client may have filled it since the lock expired.
            is_explained = value.kind in (ValueKind.FORBIDDEN, ValueKind.ENCRYPTED)
            cause = "FILLED" if is_unwanted_filling(value, snapshot) and not is_explained else None
        if cause:
            job.problems.append(SkippedValue(sobject.name, value.record.id, value.field, cause))
    return job


def _text_as_read(entry: JournalEntry, contents: TokenContents) -> str | None:
    return contents.values.get(entry.token) if entry.was_clear else entry.token


def _is_rewritten(entry: JournalEntry, text: str | None, contents: TokenContents) -> bool:
    """Whether the text is the entry's value, in another form than the one that was read."""
    value = contents.values.get(entry.token)
    if value is None or not text or text == _text_as_read(entry, contents):
        return False
    return value in (text, contents.values.get(text))
