"""Formats a verdict as `cpod verify` prints it. Of an invalid proof, only the checks are shown."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict

from cpod.proof import coverage
from cpod.proof.approvals import list_key_approvals
from cpod.proof.disclosures import Export, Migration, Release
from cpod.proof.erasure_requests import RequestSummary, count_erased, describe_requests, summarize_requests
from cpod.proof.formats import Proof
from cpod.proof.limits import limit_sentences
from cpod.proof.verdict import Verdict


def verdict_json(verdict: Verdict) -> dict[str, object]:
    report: dict[str, object] = {
        "valid": verdict.valid,
        "checks": [
            {"name": check.name, "claim": check.claim, "passed": check.passed, "problem": check.problem}
            for check in verdict.checks
        ],
    }
    if proof := verdict.proof:
        report |= {"policy": proof.policy, "subject": "policy" if proof.completion else "records"}
        if proof.completion:
            completion = proof.completion.entry.to_dict()
            report |= {key: completion[key] for key in ("customer", "completed_at", "coverage")}
        report["approvals"] = [
            {
                "generation": approval.generation,
                "roster": approval.roster.sequence,
                "m": approval.roster.m,
                "approvers": approval.names,
            }
            for generation in proof.generations
            for approval in list_key_approvals(proof, generation)
        ]
        scan = coverage.last_scan(proof)
        report |= {
            "cover": coverage.scan_status_of(proof),
            "scan": scan and scan.model_dump(mode="json", include={"at", "fields"}),
            "migrated": coverage.count_by_field(proof, Migration),
            "released": coverage.count_by_field(proof, Release),
            "exported": coverage.count_by_field(proof, Export),
        }
        report |= {
            "erased": count_erased(proof),
            "stamped_at": verdict.stamped_at,
            "limits": limit_sentences(proof),
        }
        if summary := summarize_requests(proof):
            report["requests"] = asdict(summary)
    return report


def verdict_text(verdict: Verdict) -> str:
    checks = [
        f"  ok      {check.claim}" if check.passed else f"  FAILED  {check.claim}\n          {check.problem}"
        for check in verdict.checks
    ]
    proof = verdict.proof
    if proof is None:
        return "\n".join(["NOT VALID. Do not rely on this proof.", "", *checks])
    summary = summarize_requests(proof)
    lines = [_headline(proof, summary), *(describe_requests(summary) if summary else ())]
    lines += [*coverage.describe_coverage(proof), "", *checks, ""]
    lines += [*_describe_keys(proof), *_describe_data(proof), *(_list_findings(summary) if summary else ())]
    lines += ["", "What this does not show:", *(f"  - {limit}" for limit in limit_sentences(proof))]
    return "\n".join(lines)


def _describe_keys(proof: Proof) -> Iterator[str]:
    for generation in proof.generations:
        manifest = generation.manifest.entry
        yield (
            f"Key {manifest.key_id[:16]} (generation {manifest.generation}): {len(generation.receipts)} of "
            f"{manifest.n} fragments destroyed; rebuilding it would take {manifest.k}."
        )
        yield from (f"  Approved by {approval}." for approval in list_key_approvals(proof, generation))


def _describe_data(proof: Proof) -> Iterator[str]:
    if proof.completion:
        completion = proof.completion.entry
        yield f"Completed at {completion.completed_at}, covering:"
        yield from (f"  {part}" for part in completion.coverage)
    yield from _list_counts("Records erased one by one:", count_erased(proof))
    for kind, what in coverage.PLAINTEXT_EVENTS.items():
        counts, qualifier = coverage.count_by_field(proof, kind), coverage.count_qualifier(kind)
        yield from _list_counts(f"Values {what}:", counts, qualifier)


def _list_findings(summary: RequestSummary) -> Iterator[str]:
    yield from _list_counts("Records to be erased that had values in the clear:", summary.clear_fields)
    yield from _list_counts(
        "Records to be erased whose field history had values in the clear:", summary.clear_history
    )
    if summary.references:
        yield "References of erasure requests:"
        # The reference ends the line, so that right-to-left text cannot reorder the count.
        for reference, count in summary.references.items():
            yield f"  {count:,} {'record' if count == 1 else 'records'}: {reference}"


def _list_counts(heading: str, counts: Mapping[str, int], qualifier: str = "") -> Iterator[str]:
    if counts:
        yield heading
        yield from (f"  {name}: {qualifier}{count:,}" for name, count in counts.items())


def _headline(proof: Proof, summary: RequestSummary | None) -> str:
    if proof.completion is None:
        but = ", except as follows" if summary and (summary.unsettled or summary.untracked) else ""
        return (
            f"VALID. The pinned stores attest that the earlier keys of policy {proof.policy} are destroyed. "
            f"The deployment states that its present key does not decrypt the erased records{but}."
        )
    customer = proof.completion.entry.customer
    owner = f" (customer {customer})" if customer else ""
    return f"VALID. The pinned stores attest that the key of policy {proof.policy}{owner} is destroyed."
