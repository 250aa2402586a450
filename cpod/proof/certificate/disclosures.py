"""What a certificate says about scans, and about values that destroying the key does not delete."""

from collections.abc import Iterator

from cpod.proof.certificate.layout import Block, Paragraph, Table
from cpod.proof.coverage import (
    PLAINTEXT_EVENTS,
    count_by_field,
    count_qualifier,
    last_scan,
    unscanned_fields,
)
from cpod.proof.disclosures import Export, Migration, Release, Scan, ScannedField
from cpod.proof.formats import Proof
from cpod.proof.phrases import counted, format_time

_HEADINGS = {
    Migration: "Encrypted after being in the clear",
    Release: "Released",
    Export: "Exported, at most",
}


def section_blocks(proof: Proof) -> Iterator[Block]:
    """Yields a table of the last scan, and one of the values that were migrated, released or exported."""
    if scan := last_scan(proof):
        yield Paragraph(
            f"The last scan in this proof began at {format_time(scan.at)}. The operator states that it found:"
        )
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
        yield Paragraph(
            "No up-to-date scan is recorded. Any number of values may have been stored in the clear."
        )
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
            what = "a clean scan" if entry.is_clean else "a scan that was not clean"
            yield entry.at, (logged.position, 0), f"The operator recorded {what}."
        elif isinstance(entry, Migration | Release | Export):
            latest[type(entry)] = entry.at, (logged.position, 0)
    for kind, (time, rank) in latest.items():
        values = count_qualifier(kind) + counted(count_by_field(proof, kind).total(), "value")
        yield time, rank, f"The operator had recorded {values} as {PLAINTEXT_EVENTS[kind]}."


def _scan_row(each: ScannedField) -> tuple[str, ...]:
    counts = (each.sealed, each.deleted, each.clear + each.forbidden, each.copied, each.damaged)
    return f"{each.object}.{each.field}", *(f"{n:,}" for n in counts), "yes" if each.complete else "no"
