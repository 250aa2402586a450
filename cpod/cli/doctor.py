"""`cpod doctor`."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    open_home,
    print_json,
    print_text,
)
from cpod.cli.login import LoginOption

if TYPE_CHECKING:
    from cpod.org.doctor import DoctorCheck


def doctor(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE", help="Policy files to check as if they had been applied."),
    ] = None,
    no_org: Annotated[bool, typer.Option("--no-org", help="Check only the home and its stores.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 on a warning too.")] = False,
    login: LoginOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check the set-up against the org, and say how to mend each finding."""
    from cpod.files.textfile import read_texts
    from cpod.org.doctor import Level, examine_home, examine_org
    from cpod.policy import PolicyFiles

    opened = open_home(home)
    drafts = PolicyFiles(read_texts(files)).policies if files else []
    checks = examine_home(opened, drafts) + ([] if no_org else examine_org(opened, drafts, login))
    counts = Counter(check.level for check in checks)
    passed = not (counts[Level.FAILED] or counts[Level.UNCHECKED] or (strict and counts[Level.WARNING]))
    if as_json:
        listed = [asdict(check) | {"level": check.level} for check in checks]
        print_json({"passed": passed, "org_checked": not no_org, "checks": listed})
    else:
        for check in checks:
            _print_check(check)
        totals = ", ".join(f"{counts[level]} {level}" for level in Level if counts[level])
        print_text(f"\n{len(checks)} checks: {totals}.{' The org was not checked.' if no_org else ''}")
    if not passed:
        raise typer.Exit(1)


def _print_check(check: "DoctorCheck") -> None:
    print_text(f"{check.level.upper():<10}{check.name}")
    for finding in check.findings:
        subject = "" if finding.subject == check.name else f"{finding.subject}: "
        level = "" if finding.level == check.level else f"({finding.level}) "
        # The org's text must not be able to begin a line of its own.
        for line in (f"  - {level}{subject}{finding.problem}", f"    {finding.remedy}"):
            print_text(line.replace("\n", " "))
