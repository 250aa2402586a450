"""`cpod rotate` and `cpod erase`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    ask,
    attempt,
    open_deployment,
    print_result,
    print_text,
)
from cpod.cli.login import LoginMethod, LoginOption
from cpod.cli.operator_login import KeyOption, OperatorOption, log_in
from cpod.cli.outcomes import (
    counted,
    request_json,
    rotation_json,
    rotation_text,
)
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.admin.erasure.erase import ErasureResult
    from cpod.home import Home


_IDS_SHOWN = 20


def rotate(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="The policy whose key to replace.")],
    operator: OperatorOption = None,
    key: KeyOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Replace a policy's key and destroy the old one. Older backups die with it, so a new one is made.

    It also applies changed key settings, replaces lost fragments and completes pending erasures.
    If it is interrupted, run it again. A sealed policy needs an operator.
    """
    from cpod.auth.recipients import NotARecipient

    with open_deployment(home) as deployment:
        try:
            rotation, is_complete = attempt(deployment.rotate, policy)
        except NotARecipient:
            keys = log_in(deployment.home, operator, key)
            rotation, is_complete = attempt(deployment.rotate, policy, operator=keys)
    print_result(rotation_json(rotation), rotation_text(rotation), as_json=as_json)
    if not is_complete:
        raise typer.Exit(1)


def erase(
    object_name: Annotated[str, typer.Argument(metavar="OBJECT", help="The records' object, as in Contact.")],
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID", help="Record ids.")] = None,
    file: Annotated[
        Path | None, typer.Option("--file", metavar="FILE", help="One id a line, or a CSV with an Id column.")
    ] = None,
    where: Annotated[
        str | None,
        typer.Option(
            metavar="FILTER",
            help="A SOQL filter. This logs in to the org. To match the values of a sealed or restricted "
            "policy, put a client token that may read them in $CPOD_TOKEN.",
        ),
    ] = None,
    now: Annotated[
        bool, typer.Option("--now", help="Rotate at once, instead of at the next upkeep.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would go, and change nothing.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    login: LoginOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Destroy records' keys, and with them every copy of their protected values. This cannot be undone.

    With operators, the values stop being readable at once, and are destroyed only after approval.
    """
    if bool(ids) + (file is not None) + (where is not None) != 1:
        raise typer.BadParameter("give record ids, or --file, or --where: exactly one of them.")

    from cpod.files.idfile import read_ids

    with open_deployment(home) as deployment:
        if where is not None:
            deployment.erase(object_name, [], dry_run=True)  # A misspelt object needs no login.
            ids = _find_ids(deployment.home, object_name, where, login)
        wanted = read_ids(file) if file else ids or []
        erasure, _ = attempt(deployment.erase, object_name, wanted, dry_run=True)
        if not dry_run:
            if wanted and not yes:
                _confirm(erasure, object_name)
            erasure, _ = attempt(deployment.erase, object_name, wanted, now=now)
    print_result(
        _erasure_json(erasure, dry_run), _erasure_text(erasure, object_name, dry_run), as_json=as_json
    )
    # A filter may well match records that never had a protected value.
    if erasure.error or (erasure.unknown and where is None):
        raise typer.Exit(1)


def _find_ids(home: "Home", object_name: str, where: str, login: LoginMethod | None) -> list[str]:
    from cpod.org.logins import find_login
    from cpod.org.record_filter import find_record_ids, list_restricted_policies

    if restricted := list_restricted_policies(home, object_name):
        print_text(
            f"Warning: access to {', '.join(restricted)} is limited. A filter on a protected field finds "
            "only the records that this login may read, with the client token in $CPOD_TOKEN.",
            err=True,
        )
    return find_record_ids(home, object_name, where, find_login(home.config, login))


def _confirm(erasure: "ErasureResult", object_name: str) -> None:
    print_text(_erasure_text(erasure, object_name, dry_run=True), err=True)
    typer.echo("Values that a merge, clone or lead conversion copied from them go too.", err=True)
    typer.echo("Values that were copied to them stay, until their source is erased.", err=True)
    if ask("This cannot be undone. Type the object's name to go on: ").lower() != object_name.lower():
        raise CpodError("That is not the object's name, so nothing was changed. Scripts can pass --yes.")


def _erasure_text(erasure: "ErasureResult", object_name: str, dry_run: bool) -> str:
    verb = "Would erase" if dry_run else "Erased"
    lines = [f"{verb} the protected values of {counted(len(erasure.records), f'{object_name} record')}."]
    if erasure.records:
        lines.append(f"  {_listed(erasure.records)}")
        policies = ", ".join(sorted(erasure.policies)) or "revoked policies"
        lines.append(f"  {counted(erasure.keys, 'key')}, under {policies}.")
    if erasure.already_erased:
        lines.append(f"Erased before: {_listed(erasure.already_erased)}")
    if erasure.unknown:
        lines.append(f"NOT FOUND, {counted(len(erasure.unknown), 'id')}: {_listed(erasure.unknown)}")
        lines.append("  cpod knows no key of theirs. Check the ids and the object.")
    if erasure.unsettled_jobs:
        lines.append(f"Bulk jobs whose results cpod has not seen: {_listed(erasure.unsettled_jobs)}")
        lines.append(
            "  Ask for their status through cpod. Any keys they gave these records are then erased too."
        )
    lines += map(rotation_text, erasure.rotations)
    if erasure.waiting:
        lines.append("Nobody can read them through cpod now. Destroying their keys WAITS FOR OPERATORS:")
        lines += (f"  {pending}" for pending in erasure.waiting)
        lines.append("`cpod approve ID --reject` makes them readable again.")
    elif erasure.records and erasure.policies and not (dry_run or erasure.rotations):
        lines.append("Nobody can read them through cpod now. Their keys are destroyed at the next upkeep,")
        lines.append("which `cpod serve` runs, or by `cpod rotate POLICY`.")
    if erasure.records and not dry_run:
        lines.append("For the salts that `cpod verify --record` needs, erase by id with --dry-run --json.")
    return "\n".join(lines)


def _erasure_json(erasure: "ErasureResult", dry_run: bool) -> dict[str, object]:
    return {
        "object": erasure.object_name,
        "dry_run": dry_run,
        "records": erasure.records,
        "already_erased": erasure.already_erased,
        "unknown": erasure.unknown,
        "keys": erasure.keys,
        "policies": sorted(erasure.policies),
        "unsettled_jobs": erasure.unsettled_jobs,
        "salts": erasure.salts,
        "requests": list(map(request_json, erasure.waiting)),
        "rotations": [rotation_json(rotation) for rotation in erasure.rotations],
    }


def _listed(ids: list[str]) -> str:
    more = f" and {len(ids) - _IDS_SHOWN:,} more (--json lists all)" if len(ids) > _IDS_SHOWN else ""
    return " ".join(ids[:_IDS_SHOWN]) + more
