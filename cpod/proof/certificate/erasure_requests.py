"""What a certificate says about erasure requests: their references, and what the erasures left open."""

from collections.abc import Iterator

from cpod.proof.certificate.layout import Block, Paragraph, Table
from cpod.proof.erasure_requests import RequestSummary

_MAX_REFERENCES = 100  # The newest are shown.


def section_blocks(summary: RequestSummary) -> Iterator[Block]:
    """Yields tables of the counts, of the fields with values in the clear, and of the references."""
    yield Paragraph("As the operator last stated it for each record:")
    counts = {
        "Erasure was requested": summary.records,
        "The org was not checked": summary.unchecked,
        "Some writes may be under keys that still exist": summary.unsettled,
        "Older keys that were never bound to a record may remain": summary.untracked,
        "The org or its field history had values in the clear": summary.clear,
    }
    yield Table({"Finding": 80, "Records": 20}, tuple((what, f"{n:,}") for what, n in counts.items()))
    if names := sorted({*summary.clear_fields, *summary.clear_history}):
        yield Paragraph("Destroying a key does not reach these values in the clear. Numbers of records:")
        rows = tuple(
            (name, f"{summary.clear_fields.get(name, 0):,}", f"{summary.clear_history.get(name, 0):,}")
            for name in names
        )
        yield Table({"Field": 60, "In the org": 20, "In field history": 20}, rows)
    if references := [(reference, f"{count:,}") for reference, count in summary.references.items()]:
        yield Table({"Reference": 80, "Records": 20}, tuple(references[-_MAX_REFERENCES:]))
        if len(references) > _MAX_REFERENCES:
            yield Paragraph(f"These are the last {_MAX_REFERENCES}. proof.json has all {len(references):,}.")
