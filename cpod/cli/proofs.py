"""The commands that show an auditor that a key is gone."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import HomeOption, JsonOption, open_home, print_json, print_text

if TYPE_CHECKING:
    from cpod.proof.verifier import Verdict

app = typer.Typer()


@app.command(rich_help_panel="Prove")
def trust(
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Where to write. Default: print.")] = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Export the public keys that an auditor pins before any deletion."""
    from cpod.keys.deployment import Deployment
    from cpod.proof.files import write_document

    pinned = Deployment(open_home(home).path).trust()
    if out:
        write_document(out, pinned)
    if as_json or not out:
        print_json(pinned.to_dict())
    else:
        print_text(f"Wrote the public keys of this deployment and its {len(pinned.stores)} stores to {out}.")
        print_text(f"Deployment key: {pinned.deployment_key}")


@app.command(rich_help_panel="Prove")
def proof(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="A policy that has been revoked.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for proof.json.")],
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write the signed proof that a policy's key was destroyed."""
    from cpod.keys.catalog import Catalog
    from cpod.keys.custody import Custody
    from cpod.keys.evidence import write_proof

    opened = open_home(home)
    with Catalog.open(opened.catalog_url) as catalog, Custody.open(opened) as custody:
        file = write_proof(catalog, custody, policy, out)
    if as_json:
        print_json({"policy": policy, "files": [str(file)]})
    else:
        print_text(
            f"Wrote {file}. An auditor checks it with `cpod verify` and the trust file pinned earlier."
        )


@app.command(rich_help_panel="Prove")
def verify(
    proof_file: Annotated[Path, typer.Argument(metavar="PROOF", help="The proof.json to check.")],
    trust_file: Annotated[
        Path, typer.Option("--trust", metavar="FILE", help="The keys pinned earlier with `cpod trust`.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Check a proof against pinned keys. Needs no home and no network."""
    from cpod.proof.files import verify_files

    verdict = verify_files(proof_file, trust_file)
    if as_json:
        print_json(_verdict_json(verdict))
    else:
        print_text(_verdict_text(verdict))
    if not verdict.valid:
        raise typer.Exit(1)


def _verdict_json(verdict: "Verdict") -> dict[str, object]:
    report: dict[str, object] = {
        "valid": verdict.valid,
        "checks": [
            {"name": check.name, "claim": check.claim, "passed": check.passed, "problem": check.problem}
            for check in verdict.checks
        ],
    }
    if verdict.proof:
        completion = verdict.proof.completion.entry.to_dict()
        report |= {key: completion[key] for key in ("policy", "customer", "completed_at", "coverage")}
        report["limits"] = verdict.proof.limits
    return report


def _verdict_text(verdict: "Verdict") -> str:
    checks = [
        f"  ok      {check.claim}" if check.passed else f"  FAILED  {check.claim}\n          {check.problem}"
        for check in verdict.checks
    ]
    if verdict.proof is None:
        return "\n".join(["NOT VALID. This file proves nothing.", "", *checks])
    completion = verdict.proof.completion.entry
    owner = f" (customer {completion.customer})" if completion.customer else ""
    lines = [
        f"VALID. The pinned stores attest that the key of policy {completion.policy}{owner} is destroyed."
    ]
    lines += ["", *checks, "", f"Completed at {completion.completed_at}:"]
    for generation in verdict.proof.generations:
        manifest = generation.manifest.entry
        lines.append(
            f"  Key {manifest.key_id[:16]}: {len(generation.receipts)} of {manifest.n} fragments destroyed; "
            f"rebuilding it would take {manifest.k}."
        )
    lines += [f"  {part}" for part in completion.coverage]
    lines += ["", "What this does not show:", *(f"  - {limit}" for limit in verdict.proof.limits)]
    return "\n".join(lines)
