"""`cpod backup` and `cpod restore`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    ask,
    open_context,
    open_deployment,
    open_home,
    print_json,
    print_result,
    print_text,
)
from cpod.cli.outcomes import counted
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.admin.backup.restore import StagedRestore


def backup(
    out: Annotated[
        str | None,  # A Path would drop the slash that marks a folder.
        typer.Option(metavar="PATH", help="A new file, or a folder. Default: `backups` in cpod.yaml."),
    ] = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Save and verify a copy of the catalog, also while proxies run. It holds no fragments."""
    with open_deployment(home) as deployment:
        file = deployment.backup(out)
    print_result(
        {"file": str(file), "bytes": file.stat().st_size},
        f"Saved and verified {file}",
        as_json=as_json,
    )


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file made by `cpod backup`.")],
    merge: Annotated[
        bool, typer.Option("--merge", help="Only add the keys and values that the catalog lacks.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would happen.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Go on even though data would be lost.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Replace the catalog with a backup, after saying what would be lost. The old catalog is kept."""
    from cpod.admin.backup.restore import stage_restore

    if merge:
        _merge(file, home, dry_run=dry_run, as_json=as_json)
        return
    is_restored, kept = False, None
    with stage_restore(open_home(home), file, dry_run=dry_run) as plan:
        print_text(_plan_text(plan), err=as_json)
        is_refused = bool(plan.findings.losses) and not force
        try:
            if not dry_run:
                if not (yes or is_refused):
                    _confirm()
                kept, is_restored = plan.replace_catalog(force=force), True
        finally:
            if as_json:
                outcome = {"restored": is_restored, "replaced": kept and str(kept)}
                print_json({"created_at": plan.created_at, **asdict(plan.findings), **outcome})
    if is_restored and not as_json:
        print_text("Restored." + (f" The replaced catalog is in {kept}." if kept else ""))
        print_text("Run `cpod upkeep`, which also rebuilds the search index, then start the proxies.")
    if is_refused:
        raise typer.Exit(1)


def _merge(file: Path, home: Path | None, *, dry_run: bool, as_json: bool) -> None:
    from cpod.admin.backup.merge import merge_backup

    with open_context(home) as context:
        result = merge_backup(context, file, dry_run=dry_run)
    lines = [
        f"The backup of {result.created_at} {'would add' if dry_run else 'has added'}:",
        f"  {counted(result.pages, 'key page')}, {counted(result.bindings, 'record key')} and "
        f"{counted(result.held_tokens, 'value')} of short fields.",
        *(f"NOT ALL THERE. {problem}" for problem in result.problems),
    ]
    print_result(asdict(result), "\n".join(lines), as_json=as_json)
    if result.problems:
        raise typer.Exit(1)


def _plan_text(plan: "StagedRestore") -> str:
    lines = [f"The backup of {plan.created_at} is intact."]
    for heading, texts in (("Losses:", plan.findings.losses), ("Notes:", plan.findings.notes)):
        if texts:
            lines += [heading, *(f"  {text}" for text in texts)]
    return "\n".join(lines)


def _confirm() -> None:
    if ask("Type yes to replace the catalog: ").lower() != "yes":
        raise CpodError("Nothing was replaced. Scripts can pass --yes.")
