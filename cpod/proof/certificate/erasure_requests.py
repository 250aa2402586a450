"""What a certificate says about erasure requests: their references, and what the erasures left open."""

from collections.abc import Iterator

from cpod.proof.certificate.layout import Block, Paragraph, Table
from cpod.proof.erasure_requests import RequestSummary, summarize_requests
from cpod.proof.erasures import ErasureRequest
from cpod.proof.formats import Proof
from cpod.proof.summary import sort_erasure_approvals

_MAX_ROWS = 20  # Of references, where the newest are shown, and of sets of approvers.


def section_blocks(proof: Proof) -> Iterator[Block]:
    """Yields tables of what was asked for, what was found and who approved. Nothing without a request."""
    if (summary := summarize_requests(proof)) is None:
        return
    if proof.about == "request":
        yield _fields_table(proof)
    yield from _findings(summary)
    if approvals := sort_erasure_approvals(proof):
        rows = tuple((str(each), f"{each.records:,}") for each in approvals[:_MAX_ROWS])
        yield Table({"Erasure approved by": 80, "Records": 20}, rows)
        if len(approvals) > _MAX_ROWS:
            yield Paragraph(f"proof.json has all {len(approvals):,} sets of approvers.")
    if summary.references and proof.about != "request":
        references = [(reference, f"{count:,}") for reference, count in summary.references.items()]
        yield Table({"Reference": 80, "Records": 20}, tuple(references[-_MAX_ROWS:]))
        if len(references) > _MAX_ROWS:
            yield Paragraph(f"These are the last {_MAX_ROWS}. proof.json has all {len(references):,}.")


def _fields_table(proof: Proof) -> Table:
    fields: dict[str, dict[str, None]] = {}
    for request in proof.events_of(ErasureRequest):
        fields.setdefault(request.object, {}).update(dict.fromkeys(request.fields))
    rows = tuple((name, ", ".join(names)) for name, names in fields.items())
    return Table({"Object": 24, "Protected fields": 76}, rows)


def _findings(summary: RequestSummary) -> Iterator[Block]:
    counts = {
        "Erasure was requested": summary.records,
        "The erasure is still pending": summary.pending,
        "The erasure was rejected": summary.rejected,
        "Salesforce was not checked": summary.unchecked,
        "Some writes may be under keys that still exist": summary.unsettled,
        "Older keys that were never bound to a record may remain": summary.untracked,
        "Salesforce or its field history had values in the clear": summary.clear,
    }
    rows: tuple[tuple[str, ...], ...] = tuple((what, f"{count:,}") for what, count in counts.items())
    yield Table({"As the operator last stated it": 80, "Records": 20}, rows)
    if names := sorted({*summary.clear_fields, *summary.clear_history}):
        yield Paragraph("Destroying a key does not reach these values in the clear. Numbers of records:")
        rows = tuple(
            (name, f"{summary.clear_fields.get(name, 0):,}", f"{summary.clear_history.get(name, 0):,}")
            for name in names
        )
        yield Table({"Field": 60, "In Salesforce": 20, "In field history": 20}, rows)
