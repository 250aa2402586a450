"""Sums up what a proof covers: the erased records, and the values that destroying the key does not delete.

Those values were never encrypted, or were also in the clear at some time.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from enum import StrEnum

from cpod.proof.disclosures import Export, Migration, Release, Scan
from cpod.proof.erasures import Erasure
from cpod.proof.formats import Proof

_FAULTS = {"clear": "in the clear", "forbidden": "forbidden", "copied": "copied", "damaged": "damaged"}
# The statements that count values which existed as plaintext, each with the words for what happened to them.
PLAINTEXT_EVENTS: dict[type[Migration | Release | Export], str] = {
    Migration: "stored in the clear before being encrypted",
    Release: "written back to Salesforce in the clear",
    Export: "decrypted into a file",
}


class ScanStatus(StrEnum):
    """What the last scan in a proof shows. `cpod verify --json` gives it under the key `cover`."""

    UNSCANNED = "unscanned"
    UNCLEAN = "unclean"
    CLEAN = "clean"


def last_scan(proof: Proof) -> Scan | None:
    """Returns the scan that is last in the log, in whatever order the proof lists its events."""
    scans = [logged for logged in proof.events if isinstance(logged.entry, Scan)]
    scan = max(scans, key=lambda logged: logged.position).entry if scans else None
    return scan if isinstance(scan, Scan) else None


def scan_status_of(proof: Proof) -> ScanStatus:
    """A proof is clean only if its last scan is, and that scan included every field of the policy."""
    if (scan := last_scan(proof)) is None:
        return ScanStatus.UNSCANNED
    return ScanStatus.CLEAN if scan.is_clean and not unscanned_fields(proof, scan) else ScanStatus.UNCLEAN


def unscanned_fields(proof: Proof, scan: Scan) -> list[tuple[str, str]]:
    """Returns the pairs of object and field that the completion lists and the scan does not."""
    scanned = {(each.object.lower(), each.field.lower()) for each in scan.fields}
    parts = proof.completion.entry.coverage if proof.completion else ()
    covered = ((part.object, name) for part in parts for name in part.fields)
    return [
        (object_name, name)
        for object_name, name in covered
        if (object_name.lower(), name.lower()) not in scanned
    ]


def was_once_clear(proof: Proof) -> bool:
    """Whether a migration or any scan shows that Salesforce once stored values in the clear."""
    found = (each.clear or each.forbidden for scan in proof.events_of(Scan) for each in scan.fields)
    return bool(proof.events_of(Migration)) or any(found)


def count_by_field(proof: Proof, kind: type[Migration | Release | Export]) -> Counter[str]:
    """Adds up the values in the proof's statements of this kind, by `Object.Field`."""
    values: Counter[str] = Counter()
    for logged in proof.events:
        if isinstance(logged.entry, kind):
            for count in logged.entry.fields:
                values[f"{count.object}.{count.field}"] += count.values
    return values


def count_qualifier(kind: type[Migration | Release | Export]) -> str:
    """The words to put before a count from statements of this kind. An export's is only an upper bound."""
    return "up to " if kind is Export else ""


def count_erased(proof: Proof) -> Counter[str]:
    """Adds up the records in the proof's erasures, by object."""
    records: Counter[str] = Counter()
    for erasure in proof.events_of(Erasure):
        for count in erasure.counts:
            records[count.object] += count.records
    return records


def select_scans_to_disclose(scans: Sequence[Scan]) -> list[Scan]:
    """Returns the last scan, and for each field the first scan that found the most plaintext.

    A scheduled scan logs a statement on every run, and a proof need not carry the rest.
    """
    worst: dict[tuple[str, str], tuple[int, Scan]] = {}
    for scan in scans:
        for each in scan.fields:
            if (found := each.clear + each.forbidden) > worst.get((each.object, each.field), (0,))[0]:
                worst[each.object, each.field] = found, scan
    return [*(scan for _, scan in worst.values()), *scans[-1:]]


def describe_coverage(proof: Proof) -> Iterator[str]:
    """Yields the sentences under a verdict's headline. They contain no name that a user chose."""
    yield _describe_last_scan(proof)
    copies = []
    for kind, what in PLAINTEXT_EVENTS.items():
        if proof.events_of(kind):
            count = count_by_field(proof, kind).total()
            values = f"{count:,} {'value was' if count == 1 else 'values were'}"
            copies.append(f"{count_qualifier(kind).capitalize()}{values} {what}.")
    if was_once_clear(proof) and not proof.events_of(Migration) and scan_status_of(proof) is ScanStatus.CLEAN:
        copies.append("An earlier scan found values in the clear.")
    if copies:
        yield from (*copies, "Destroying the key does not reach such copies.")


def _describe_last_scan(proof: Proof) -> str:
    if (scan := last_scan(proof)) is None:
        return "NOT SCANNED: nothing shows that Salesforce held these fields only in encrypted form."
    day = scan.at[:10]
    if scan_status_of(proof) is ScanStatus.CLEAN:
        return f"The operator's last scan, on {day}, found no value in the clear, copied or damaged."
    counts = {words: sum(getattr(each, name) for each in scan.fields) for name, words in _FAULTS.items()}
    found = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    faults = [f"found values that were not properly encrypted ({found})"] if found else []
    if not found or unscanned_fields(proof, scan) or not all(each.complete for each in scan.fields):
        faults.append("did not check every record and field")
    return f"NOT CLEAN: the last scan, on {day}, {' and '.join(faults)}."
