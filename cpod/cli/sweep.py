"""`cpod sweep`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    open_context,
    open_home,
    print_json,
    print_text,
)
from cpod.cli.login import LoginOption
from cpod.cli.operator_login import log_in
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.admin.rotation.result import RotationResult
    from cpod.org.sweep import SweepResult


def sweep(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be erased.")] = False,
    now: Annotated[
        bool, typer.Option("--now", help="Rotate at once, so that the erasures are final.")
    ] = False,
    login: LoginOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Erase records that have left the recycle bin, for policies with `on_delete: erase`. Run it daily."""
    from cpod.org import sweep as org_sweep
    from cpod.org.logins import find_login

    opened = open_home(home)
    chosen = find_login(opened.config, login) if login else None
    results = org_sweep.sweep(opened, chosen, dry_run=dry_run)
    rotations = _rotate(home) if now and not dry_run else []
    errors = [rotation.error for rotation in rotations if rotation.error]
    if as_json:
        print_json(
            {"dry_run": dry_run, "objects": [asdict(result) for result in results], "obstacles": errors}
        )
    else:
        lines = [line for result in results for line in _lines(result, dry_run)]
        for rotation in (each for each in rotations if each.error):
            state = "WAITING FOR OPERATORS." if rotation.awaits_approval else "A rotation is not finished:"
            lines.append(f"{state} {rotation.error}")
        if not now and not dry_run and any(result.erased for result in results):
            lines.append("Readers no longer see the erased values. The next rotation makes that final.")
        print_text("\n".join(lines) or "No policy has `on_delete: erase`, so there is nothing to sweep.")
    if errors or any(result.error for result in results):
        raise typer.Exit(1)


def _rotate(home: Path | None) -> "list[RotationResult]":
    """Runs the rotations that are due. It asks for an operator only if a sealed policy is left over."""
    from cpod.admin.erasure.erase import filter_sealed_policies, run_due_rotations

    with open_context(home) as context:
        results = run_due_rotations(context)
        if not filter_sealed_policies(context, (result.policy for result in results if result.error)):
            return results
        try:
            operator = log_in(context.home)
        except CpodError as error:
            print_text(str(error), err=True)  # What was swept must still be reported.
            return results
        return run_due_rotations(context, operator.recipient_key)


def _lines(result: "SweepResult", dry_run: bool) -> list[str]:
    if result.error:
        return [f"{result.object}: not swept. {result.error}"]
    lines = [
        f"{result.object}: {len(result.erased)} {'to erase' if dry_run else 'erased'}, "
        f"{result.in_bin} in the recycle bin, {result.undeleted} undeleted"
    ]
    if result.shared:
        lines.append(
            f"  Gone, but kept because they are also under a policy without `on_delete: erase`: "
            f"{len(result.shared)}. --json lists them, for `cpod erase`."
        )
    if result.copied:
        lines.append(
            f"  Gone, but kept because a merge, conversion or clone left their values in other records: "
            f"{len(result.copied)}. `cpod migrate` gives those keys of their own."
        )
    if result.gap:
        lines.append(
            f"  Salesforce no longer lists deletions from {result.gap[0]} to {result.gap[1]}, so some may "
            "have been missed. Sweep more often."
        )
    return lines
