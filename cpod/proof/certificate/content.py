"""Turns a proof into what a certificate says. The renderers know nothing about proofs."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version

from cpod.proof import coverage
from cpod.proof.approvals import list_key_approvals
from cpod.proof.certificate import disclosures, erasure_requests, media
from cpod.proof.certificate.layout import (
    Block,
    Certificate,
    Code,
    Fields,
    Items,
    Paragraph,
    Picture,
    Section,
    Table,
)
from cpod.proof.certificate.phrases import (
    counted,
    destroyed_at,
    format_time,
    join_distinct,
    receipts_of,
    threshold_reached_at,
)
from cpod.proof.certificate.timeline import timeline_of
from cpod.proof.erasure_requests import RequestSummary, count_erased, describe_requests, summarize_requests
from cpod.proof.formats import Generation, Proof, Trust
from cpod.proof.limits import limit_sentences
from cpod.proof.verdict import Verdict
from cpod_keystore.protocol.formats import LOCAL_ZONE


def build_certificate(proof: Proof, verdict: Verdict, trust: Trust, proof_json: bytes) -> Certificate:
    """Returns the content of a proof's certificate. `proof_json` is the file whose digest it gives.

    If the verdict is not valid, the certificate lists the checks and repeats none of the proof's claims.
    """
    if verdict.valid and verdict.proof != proof:
        raise ValueError("the verdict is about another proof")
    digest = hashlib.sha256(proof_json).hexdigest()
    verifying, footer = _how_to_verify(verdict, trust, digest), f"SHA-256 of proof.json: {digest}"
    subtitle = (
        "cpod encrypts Salesforce fields under a key that is split into fragments, each kept by one store. "
        "This is a summary of the signed file proof.json, which is the evidence."
    )
    if not verdict.valid:
        findings = ("This proof failed the checks marked below. Nothing that it states can be relied on.",)
        headline = "NOT VALID: no deletion is shown"
        return Certificate(
            "Failed verification", subtitle, False, headline, findings, Fields(()), (verifying,), footer
        )
    summary = summarize_requests(proof)
    requests = (
        [Section("Erasure requests", tuple(erasure_requests.section_blocks(summary)))] if summary else []
    )
    return Certificate(
        title="Certificate of key destruction" if proof.completion else "Certificate of record erasure",
        subtitle=subtitle,
        valid=True,
        headline=f"VALID: the stores attest that {_keys_phrase(proof)} destroyed"
        + ("; an erasure is not complete" if summary and not summary.is_complete else "")
        + disclosures.headline_caveats(proof),
        findings=tuple(_findings(proof, verdict, summary)),
        subject=Fields(tuple(_subject_rows(proof))),
        sections=(
            Section("Timeline", (timeline_of(proof, verdict.stamped_at),)),
            Section("Key fragments", tuple(_fragment_blocks(proof))),
            Section("Data covered", _coverage_blocks(proof)),
            *requests,
            Section("Values outside the key's cover", tuple(disclosures.section_blocks(proof))),
            Section("NIST SP 800-88 certificate fields", _nist_blocks(proof, verdict)),
            verifying,
            Section("Limits: what this does not show", (Items(limit_sentences(proof)),)),
        ),
        footer=footer,
    )


def _keys_phrase(proof: Proof) -> str:
    which, count = "" if proof.completion else "old ", len(proof.generations)
    return f"the {which}key is" if count == 1 else f"all {count:,} {which}keys are"


def _findings(proof: Proof, verdict: Verdict, summary: RequestSummary | None) -> Iterator[str]:
    """Yields the paragraphs under the headline."""
    placed, signed = sum(manifest.n for manifest in proof.manifests), len(receipts_of(*proof.generations))
    key = "the key" if len(proof.generations) == 1 else "any of these keys"
    yield (
        f"The stores signed for the destruction of {signed:,} of {counted(placed, 'key fragment')}. "
        + ("None is left" if signed == placed else "The rest may still exist, but are too few")
        + f" to rebuild {key}. All {len(verdict.checks)} checks of the proof passed."
    )
    if proof.completion:
        yield (
            "Unless a key or value was copied earlier, the values that cpod encrypted under this policy can "
            "no longer be read, in Salesforce or in any backup of it."
        )
    else:
        records = counted(count_erased(proof).total(), "erased record")
        but = ", except as follows" if summary and (summary.unsettled or summary.untracked) else ""
        yield (
            f"The operator states that the keys of {records} were not carried over to the new key. If so, "
            "and unless a key or value was copied earlier, the values that cpod encrypted in them can no "
            f"longer be read, in Salesforce or in any backup of it{but}. Other records are not affected."
        )
    if summary:
        yield from describe_requests(summary)
    yield " ".join(coverage.describe_coverage(proof))
    yield media.describe_media(proof)
    yield _describe_zones(proof)


def _describe_zones(proof: Proof) -> str:
    """Says whether one party alone had enough fragments to keep a key."""
    zones = [(Counter(placement.zone for placement in each.placements), each.k) for each in proof.manifests]
    if all(set(per_zone) == {LOCAL_ZONE} for per_zone, _ in zones):
        return "The operator ran every store, so this rests on the operator's word alone. See the limits."
    if any(max(per_zone.values()) >= k for per_zone, k in zones):
        return "One zone held enough fragments to rebuild a key alone. See the limits."
    return "No single zone held enough fragments to rebuild a key. The limits at the end still apply."


def _subject_rows(proof: Proof) -> Iterator[tuple[str, str]]:
    if proof.completion and proof.completion.entry.customer:
        yield "Customer", proof.completion.entry.customer
    yield "Policy", proof.policy
    yield "Key destroyed" if proof.completion else "Old key destroyed", format_time(destroyed_at(proof))
    yield "Reason", _reason(proof.generations[-1]) if proof.completion else "erasure of records"
    for approval in list_key_approvals(proof, proof.generations[-1]):
        yield "Approved by", str(approval)


def _reason(generation: Generation) -> str:
    return join_distinct(str(receipt.order.reason) for receipt in receipts_of(generation))


def _spare_receipts(generation: Generation) -> int:
    return len(generation.receipts) - generation.manifest.entry.receipts_needed


def _fragment_blocks(proof: Proof) -> Iterator[Block]:
    """Draws the last key and any that has fewer receipts to spare, and lists all if there are several."""
    last, weakest = proof.generations[-1], min(proof.generations, key=_spare_receipts)
    count, only = len(proof.generations), "The key" if proof.completion else "The old key"
    yield from _generation_blocks(last, only if count == 1 else f"Key {count} of {count}, the last")
    if _spare_receipts(weakest) < _spare_receipts(last):
        title = f"Key {weakest.manifest.entry.generation} of {count}, which has the fewest receipts to spare"
        yield from _generation_blocks(weakest, title)
    if count > 1:
        yield Paragraph(
            "Each rotation or erasure replaced the policy's key. These are all the keys destroyed:"
        )
        columns = {
            "Key": 6,
            "Fingerprint (start)": 21,
            "Receipts": 11,
            "Needed": 9,
            "Destroyed": 24,
            "Reason": 12,
            "No receipt from": 17,
        }
        yield Table(columns, tuple(map(_generation_row, proof.generations)))
        approvals = [approval for each in proof.generations for approval in list_key_approvals(proof, each)]
        if approvals:
            rows = tuple((str(approval.generation), str(approval)) for approval in approvals)
            yield Table({"Key": 6, "Approved by": 94}, rows)


def _generation_row(generation: Generation) -> tuple[str, ...]:
    manifest, signed = generation.manifest.entry, {receipt.store for receipt in receipts_of(generation)}
    return (
        str(manifest.generation),
        Code(manifest.key_id[:16]),
        f"{len(signed)} of {manifest.n}",
        str(manifest.receipts_needed),
        format_time(threshold_reached_at(generation)),
        _reason(generation),
        join_distinct(placement.store for placement in manifest.placements if placement.store not in signed),
    )


def _generation_blocks(generation: Generation, name: str) -> Iterator[Block]:
    manifest = generation.manifest.entry
    times = {receipt.store: format_time(receipt.destroyed_at) for receipt in receipts_of(generation)}
    kept_in = {receipt.store: media.name_of(receipt.medium) for receipt in receipts_of(generation)}
    leases = {logged.entry.store: format_time(logged.entry.signed_at) for logged in generation.leases}
    placements = sorted(manifest.placements, key=lambda placement: placement.store not in times)
    yield Picture(
        title=f"{name}: {len(times)} of {counted(manifest.n, 'fragment')} destroyed",
        tiles=tuple((placement.index, placement.store in times) for placement in placements),
        threshold=manifest.receipts_needed,
        threshold_label=f"Threshold: {manifest.receipts_needed} destroyed",
        caption=f"Rebuilding this key takes {manifest.k} of its {counted(manifest.n, 'fragment')}, so "
        f"destroying {manifest.receipts_needed} ends it. A solid tile has its store's signed receipt"
        + ("." if len(times) == manifest.n else "; a dashed one has none and may still exist."),
    )
    yield Table(
        {"No.": 6, "Store": 18, "Zone": 16, "Medium": 12, "Destroyed": 24, "Signed that leases ended": 24},
        tuple(
            (
                str(placement.index),
                placement.store,
                placement.zone,
                kept_in.get(placement.store, "not stated"),
                times.get(placement.store, "no receipt"),
                leases.get(placement.store, "not signed"),
            )
            for placement in manifest.placements
        ),
    )
    yield Fields((("Key fingerprint", Code(manifest.key_id)), ("Algorithm", manifest.algorithm)))


def _coverage_blocks(proof: Proof) -> tuple[Block, ...]:
    if proof.completion:
        parts = proof.completion.entry.coverage
        rows = tuple((part.object, f"{part.records:,}", ", ".join(part.fields)) for part in parts)
        table = Table({"Object": 24, "Records": 13, "Protected fields": 63}, rows)
        return table, Paragraph("As the operator states it. The proof holds no record id and no value.")
    rows = tuple((name, f"{count:,}", "those of this policy") for name, count in count_erased(proof).items())
    return (
        Table({"Object": 24, "Erased records": 20, "Protected fields": 56}, rows),
        Paragraph(
            "As the operator states it. The proof holds a salted commitment to each record in place of "
            "its id: whoever has an id and its salt can check that the record is among them."
        ),
    )


def _nist_blocks(proof: Proof, verdict: Verdict) -> tuple[Block, ...]:
    """Returns the fields of a NIST SP 800-88 certificate, with a form for those that people fill in."""
    algorithms = join_distinct(manifest.algorithm for manifest in proof.manifests)
    fields = {
        "Media type and source": "Logical storage: encrypted field values in Salesforce and in copies of it",
        "Make, model, serial": "Not known to cpod, which does not see the physical media",
        "Asset (policy id)": Code(proof.policy_id),
        "Data classification": "To be completed by hand:",
        "Sanitization type": "Purge, for values never stored in the clear and keys never copied",
        "Method": "Cryptographic erase, by destroying the key that wraps the data keys",
        "Method details": f"Key: {algorithms}. {media.describe_methods(proof)}",
        "Tool and version": f"cpod; this certificate was made by version {version('cpod')}",
        "Verification method": f"{len(verdict.checks)} checks of signed statements; no media were sampled",
        "Backups": "Backups of the ciphertext are covered. Backups or escrow of key fragments are not",
        "Media destination": "Stays in service; the ciphertext remains",
    }
    blanks = ("Name", "Title and organization", "Location", "Contact", "Date", "Signature")
    people = {"To be completed by hand": 25, "Sanitized by": 25, "Verified by": 25, "Validated by": 25}
    return (
        Fields(tuple(fields.items())),
        Table(
            people,
            tuple((name, "", "", "") for name in blanks),
            to_fill_in=True,
        ),
    )


def _how_to_verify(verdict: Verdict, trust: Trust, digest: str) -> Section:
    checks = tuple(
        ("Passed", check.claim) if check.passed else ("FAILED", f"{check.claim} {check.problem}")
        for check in verdict.checks
    )
    steps = {
        "1. Identify the proof": Code("sha256sum proof.json"),
        "It must print": Code(digest),
        "2. Check it, offline": Code("cpod verify proof.json --trust trust.json"),
        "Deployment key": Code(trust.deployment_key),
    }
    advice = (
        "This summary is unsigned, and its verdict comes from its issuer's own list of keys. To check it "
        "yourself, use a trust.json that you obtained before the destruction. It must name the deployment "
        "key below."
    )
    return Section(
        "How to verify",
        (Paragraph(advice), Fields(tuple(steps.items())), Table({"Result": 10, "Check": 90}, checks)),
    )
