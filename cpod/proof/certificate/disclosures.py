"""What a certificate says about scans, and about values that destroying the key does not delete."""

from collections.abc import Iterator

from cpod.proof.certificate.layout import Block, Paragraph, Table
from cpod.proof.certificate.phrases import counted, format_time
from cpod.proof.coverage import (
    PLAINTEXT_EVENTS,
    ScanStatus,
    count_by_field,
    count_qualifier,
    last_scan,
    scan_status_of,
    unscanned_fields,
)
from cpod.proof.disclosures import Export, Migration, Release, Scan, ScannedField
from cpod.proof.formats import Proof

_CAVEATS = {
    ScanStatus.UNSCANNED: "; the data was not scanned",
    ScanStatus.UNCLEAN: "; the last scan was not clean",
    ScanStatus.CLEAN: "",
}
_HEADINGS = {
    Migration: "Encrypted after being in the clear",
    Release: "Released",
    Export: "Exported, at most",
}


def headline_caveats(proof: Proof) -> str:
    """Returns the clauses to append to the headline, or nothing if there is no caveat."""
    released = "; some values were released" if proof.events_of(Release) else ""
    return _CAVEATS[scan_status_of(proof)] + released


def section_blocks(proof: Proof) -> Iterator[Block]:
    """Yields a table of the last scan, and one of the values that were migrated, released or exported."""
    if scan := last_scan(proof):
        yield Paragraph(f"The last scan began at {format_time(scan.at)}. The operator states that it found:")
        columns = {
            "Field": 33,
            "Encrypted": 11,
            "Deleted": 11,
            "In the clear": 12,
            "Copied": 10,
            "Damaged": 12,
            "All seen": 11,
        }
        missed = ((name, *["-"] * 5, "no") for name in unscanned_fields(proof, scan))
        yield Table(columns, (*map(_scan_row, scan.fields), *missed))
    else:
        yield Paragraph("No scan is recorded. Any number of values may have been stored in the clear.")
    totals = {_HEADINGS[kind]: count_by_field(proof, kind) for kind in PLAINTEXT_EVENTS}
    if names := dict.fromkeys(name for counts in totals.values() for name in counts):
        yield Paragraph(
            "These values have existed in the clear. Destroying the key does not reach such copies:"
        )
        rows = tuple((name, *(f"{counts[name]:,}" for counts in totals.values())) for name in names)
        yield Table({"Field": 33} | dict(zip(totals, (34, 16, 17), strict=True)), rows)


def timeline_events(proof: Proof) -> Iterator[tuple[str, tuple[int, int], str]]:
    """Yields the time, rank and sentence of each disclosure, for the timeline.

    A job may log many statements, so migrations, releases and exports are each summed up at the time of their
    last.
    """
    latest = {}
    for logged in proof.events:
        entry = logged.entry
        if isinstance(entry, Scan):
            clear = counted(sum(each.clear + each.forbidden for each in entry.fields), "value")
            yield entry.at, (logged.position, 0), f"The operator's scan found {clear} in the clear."
        elif isinstance(entry, Migration | Release | Export):
            latest[type(entry)] = entry.at, (logged.position, 0)
    for kind, (time, rank) in latest.items():
        values = count_qualifier(kind) + counted(count_by_field(proof, kind).total(), "value")
        yield time, rank, f"The operator had recorded {values} as {PLAINTEXT_EVENTS[kind]}."


def _scan_row(each: ScannedField) -> tuple[str, ...]:
    counts = (each.sealed, each.deleted, each.clear + each.forbidden, each.copied, each.damaged)
    return f"{each.object}.{each.field}", *(f"{n:,}" for n in counts), "yes" if each.complete else "no"
