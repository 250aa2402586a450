"""Turns a proof into what a certificate says. The renderers know nothing about proofs."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from importlib.metadata import version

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
from cpod.proof.certificate.timeline import timeline_of
from cpod.proof.erasure_requests import count_erased
from cpod.proof.formats import Generation, Proof, Trust
from cpod.proof.limits import limit_sentences
from cpod.proof.phrases import (
    counted,
    format_time,
    join_distinct,
    receipts_of,
    threshold_reached_at,
)
from cpod.proof.summary import DO_NOT_RELY, STATUS, Colour, summarize
from cpod.proof.verdict import Verdict

_MAX_GENERATIONS = 20  # The last are listed.
_UNSIGNED = "This is an unsigned summary of the evidence, which is the file proof.json."
_WORDS = (
    "Here the deployment is the operator's installation of cpod, and the org is its Salesforce. A fragment "
    "is a piece of a key, and a zone is the site or custodian of a key store."
)


def build_certificate(proof: Proof, verdict: Verdict, trust: Trust, proof_json: bytes) -> Certificate:
    """Returns the content of a proof's certificate. `proof_json` is the file whose digest it gives.

    If the verdict is not valid, the certificate lists the checks and repeats none of the proof's claims.
    """
    if verdict.valid and verdict.proof != proof:
        raise ValueError("the verdict is about another proof")
    digest = hashlib.sha256(proof_json).hexdigest()
    verifying, footer = _how_to_verify(verdict, trust, digest), f"SHA-256 of proof.json: {digest}"
    if not verdict.valid:
        return Certificate(
            title="Failed verification",
            subtitle="The file proof.json failed the checks that are marked below, and shows no deletion.",
            colour=Colour.RED,
            status=STATUS[Colour.RED],
            headline=DO_NOT_RELY,
            concerns=(),
            parts={},
            sections=(verifying,),
            footer=footer,
        )
    summary = summarize(proof)
    limits = Section("Limits: what this does not show", (Paragraph(_WORDS), Items(limit_sentences(proof))))
    return Certificate(
        title=_title(proof),
        subtitle=f"{summary.meaning} {_UNSIGNED}",
        colour=summary.colour,
        status=STATUS[summary.colour],
        headline=summary.headline.text,
        concerns=summary.concerns,
        parts=summary.parts,
        sections=(*_details(proof, verdict), verifying, limits),
        footer=footer,
    )


def _title(proof: Proof) -> str:
    if proof.about == "request":
        return "Certificate for an erasure request"
    return "Certificate of key destruction" if proof.completion else "Certificate of record erasure"


def _details(proof: Proof, verdict: Verdict) -> Iterator[Section]:
    """Yields the sections under the verdict. A request's certificate has none about the policy's data."""
    is_request, requests = proof.about == "request", tuple(erasure_requests.section_blocks(proof))
    if is_request:
        yield Section("The request", requests)
    yield Section("Timeline", (timeline_of(proof, verdict.stamped_at),))
    yield Section("Key fragments", tuple(_fragment_blocks(proof)))
    if not is_request:
        yield Section("Data covered", _coverage_blocks(proof))
        if requests:
            yield Section("Erasure requests", requests)
        yield Section("Values outside the key's cover", tuple(disclosures.section_blocks(proof)))
        yield Section("NIST SP 800-88 certificate fields", _nist_blocks(proof, verdict))


def _reason(generation: Generation) -> str:
    return join_distinct(str(receipt.order.reason) for receipt in receipts_of(generation))


def _spare_receipts(generation: Generation) -> int:
    return len(generation.receipts) - generation.manifest.entry.receipts_needed


def _fragment_blocks(proof: Proof) -> Iterator[Block]:
    """Draws the last key and any that has fewer receipts to spare, and lists the keys if several."""
    last, weakest = proof.generations[-1], min(proof.generations, key=_spare_receipts)
    count, only = last.manifest.entry.generation, "The key" if proof.completion else "The old key"
    latest = (
        f"Key {count:,} of {count:,}, the last" if proof.completion else f"Key {count:,}, the last destroyed"
    )
    yield from _generation_blocks(last, only if count == 1 else latest)
    if _spare_receipts(weakest) < _spare_receipts(last):
        number = weakest.manifest.entry.generation
        yield from _generation_blocks(
            weakest, f"Key {number:,} of {count:,}, with the fewest receipts to spare"
        )
    yield Paragraph(media.describe_media(proof))
    if count > 1:
        yield from _list_generations(proof)


def _list_generations(proof: Proof) -> Iterator[Block]:
    shown, count = proof.generations[-_MAX_GENERATIONS:], proof.manifests[-1].generation
    sentences = [f"Each rotation or erasure replaced the policy's key, and {count:,} keys are destroyed."]
    if proof.skipped_generations:
        sentences.append(
            f"For {proof.skipped_generations:,} of them, enough stores each signed one statement about a "
            "whole run of keys, in place of a receipt for each."
        )
    if left_out := len(proof.generations) - len(shown):
        sentences.append(f"proof.json has the receipts for {left_out:,} more than are listed here.")
    yield Paragraph(" ".join(sentences))
    if len(shown) == 1:
        return
    columns = {
        "Key": 9,
        "Fingerprint (start)": 20,
        "Receipts": 10,
        "Needed": 9,
        "Destroyed": 24,
        "Reason": 12,
        "No receipt from": 16,
    }
    yield Table(columns, tuple(map(_generation_row, shown)))
    keys_by_approvers = defaultdict(list)
    for approval in (each for generation in shown for each in list_key_approvals(proof, generation)):
        keys_by_approvers[str(approval)].append(str(approval.generation))
    if rows := tuple((", ".join(keys), names) for names, keys in keys_by_approvers.items()):
        yield Table({"Keys": 39, "Destruction approved by": 61}, rows)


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
        caption=f"Rebuilding this key takes {manifest.k} of its {counted(manifest.n, 'piece')} (fragments), "
        f"so destroying {manifest.receipts_needed} ends it. A solid tile has its store's signed receipt"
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
    about = {"Key fingerprint": Code(manifest.key_id), "Algorithm": manifest.algorithm}
    yield Fields((*about.items(), ("Reason for destruction", _reason(generation))))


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
        for check in sorted(verdict.checks, key=lambda check: check.passed)
    )
    steps = {
        "1. Identify the proof": Code("sha256sum proof.json"),
        "It must print": Code(digest),
        "2. Check it, offline": Code("cpod verify proof.json --trust trust.json"),
        "Deployment key": Code(trust.deployment_key),
    }
    advice = (
        "The evidence is the signed file proof.json. This summary of it is unsigned, and its verdict comes "
        "from its issuer's own list of keys. To check it yourself, use a trust.json that you obtained before "
        "the destruction. It must name the deployment key below."
    )
    return Section(
        "How to verify",
        (Paragraph(advice), Fields(tuple(steps.items())), Table({"Result": 10, "Check": 90}, checks)),
    )
