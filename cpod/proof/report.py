"""A verdict in words, and as JSON."""

from cpod.proof import coverage
from cpod.proof.approvals import list_key_approvals
from cpod.proof.disclosures import Export, Migration, Release
from cpod.proof.erasures import Erasure
from cpod.proof.formats import Proof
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
            {"generation": c.generation, "roster": c.roster.sequence, "m": c.roster.m, "approvers": c.names}
            for generation in proof.generations
            for c in list_key_approvals(proof, generation)
        ]
        scan = coverage.last_scan(proof)
        report |= {
            "cover": coverage.scan_status_of(proof),
            "scan": scan and scan.model_dump(mode="json", include={"at", "fields"}),
            "migrated": coverage.count_by_field(proof, Migration),
            "released": coverage.count_by_field(proof, Release),
            "exported": coverage.count_by_field(proof, Export),
        }
        report |= {"erased": _erased(proof), "stamped_at": verdict.stamped_at, "limits": proof.limits}
    return report


def verdict_text(verdict: Verdict) -> str:
    checks = [
        f"  ok      {check.claim}" if check.passed else f"  FAILED  {check.claim}\n          {check.problem}"
        for check in verdict.checks
    ]
    proof = verdict.proof
    if proof is None:
        return "\n".join(["NOT VALID. Do not rely on this proof.", "", *checks])
    lines = [_headline(proof), *coverage.describe_coverage(proof), "", *checks, ""]
    for generation in proof.generations:
        manifest = generation.manifest.entry
        lines.append(
            f"Key {manifest.key_id[:16]} (generation {manifest.generation}): {len(generation.receipts)} of "
            f"{manifest.n} fragments destroyed; rebuilding it would take {manifest.k}."
        )
        lines += [f"  Approved by {consent}." for consent in list_key_approvals(proof, generation)]
    if proof.completion:
        completion = proof.completion.entry
        lines += [
            f"Completed at {completion.completed_at}, covering:",
            *(f"  {c}" for c in completion.coverage),
        ]
    if erased := _erased(proof):
        lines += ["Records erased one by one:", *(f"  {name}: {count:,}" for name, count in erased.items())]
    for kind, what in coverage.PLAINTEXT_EVENTS.items():
        if values := coverage.count_by_field(proof, kind):
            lines += [f"Values {what}:", *(f"  {name}: {count:,}" for name, count in values.items())]
    lines += ["", "What this does not show:", *(f"  - {limit}" for limit in proof.limits)]
    return "\n".join(lines)


def _headline(proof: Proof) -> str:
    if proof.completion is None:
        return (
            f"VALID. The pinned stores attest that the earlier keys of policy {proof.policy} are destroyed. "
            "The deployment states that its present key does not open the erased records."
        )
    customer = proof.completion.entry.customer
    owner = f" (customer {customer})" if customer else ""
    return f"VALID. The pinned stores attest that the key of policy {proof.policy}{owner} is destroyed."


def _erased(proof: Proof) -> dict[str, int]:
    totals: dict[str, int] = {}
    for erasure in proof.events_of(Erasure):
        for count in erasure.counts:
            totals[count.object] = totals.get(count.object, 0) + count.records
    return totals
