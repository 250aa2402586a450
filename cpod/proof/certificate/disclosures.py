"""A certificate's account of scans, and of values that were outside the key's cover."""

from collections.abc import Iterator

from cpod.proof.certificate.layout import Block, Paragraph, Table
from cpod.proof.certificate.phrases import counted, format_time
from cpod.proof.coverage import (
    PLAINTEXT_EVENTS,
    ScanStatus,
    count_by_field,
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
_HEADINGS = {Migration: "Sealed after being in the clear", Release: "Released", Export: "Exported"}


def headline_caveats(proof: Proof) -> str:
    """What follows a headline."""
    return _CAVEATS[scan_status_of(proof)] + (
        "; some values were released" if proof.events_of(Release) else ""
    )


def section_blocks(proof: Proof) -> Iterator[Block]:
    if scan := last_scan(proof):
        yield Paragraph(f"The last scan began at {format_time(scan.at)}. The operator states that it found:")
        columns = {"Field": 33, "Sealed": 11, "Deleted": 11, "In the clear": 12, "Copied": 10, "Damaged": 12}
        missed = ((f"{owner}.{name}", *"-----", "no") for owner, name in unscanned_fields(proof, scan))
        yield Table(columns | {"All seen": 11}, (*map(_row, scan.fields), *missed))
    else:
        yield Paragraph("No scan is recorded. Any number of values may have been stored in the clear.")
    moved = {_HEADINGS[kind]: count_by_field(proof, kind) for kind in PLAINTEXT_EVENTS}
    if names := dict.fromkeys(name for counts in moved.values() for name in counts):
        yield Paragraph(
            "These values have existed in the clear. Destroying the key does not reach such copies:"
        )
        rows = tuple((name, *(f"{counts[name]:,}" for counts in moved.values())) for name in names)
        yield Table({"Field": 33} | dict(zip(moved, (34, 16, 17), strict=True)), rows)


def timeline_events(proof: Proof) -> Iterator[tuple[str, tuple[int, int], str]]:
    """For the timeline. A job may log many statements, so each kind is summed up at its last."""
    latest = {}
    for logged in proof.events:
        entry = logged.entry
        if isinstance(entry, Scan):
            clear = counted(sum(each.clear + each.forbidden for each in entry.fields), "value")
            yield entry.at, (logged.position, 0), f"The operator's scan found {clear} in the clear."
        elif isinstance(entry, Migration | Release | Export):
            latest[type(entry)] = entry.at, (logged.position, 0)
    for kind, (time, rank) in latest.items():
        values = counted(count_by_field(proof, kind).total(), "value")
        yield time, rank, f"The operator had recorded {values} as {PLAINTEXT_EVENTS[kind]}."


def _row(each: ScannedField) -> tuple[str, ...]:
    counts = (each.sealed, each.deleted, each.clear + each.forbidden, each.copied, each.damaged)
    return f"{each.object}.{each.field}", *(f"{n:,}" for n in counts), "yes" if each.complete else "no"
