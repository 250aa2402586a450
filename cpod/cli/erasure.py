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
            outcome, is_complete = attempt(deployment.rotate, policy)
        except NotARecipient:
            keys = log_in(deployment.home, operator, key)
            outcome, is_complete = attempt(deployment.rotate, policy, operator=keys)
    print_result(rotation_json(outcome), rotation_text(outcome), as_json=as_json)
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

    With operators, the values close to readers at once, and are destroyed only after approval.
    """
    if bool(ids) + (file is not None) + (where is not None) != 1:
        raise typer.BadParameter("give record ids, or --file, or --where: exactly one of them.")

    from cpod.files.idfile import read_ids

    with open_deployment(home) as deployment:
        if where is not None:
            deployment.erase(object_name, [], dry_run=True)  # A misspelt object needs no login.
            ids = _find_ids(deployment.home, object_name, where, login)
        wanted = read_ids(file) if file else ids or []
        found, _ = attempt(deployment.erase, object_name, wanted, dry_run=True)
        if not dry_run:
            if wanted and not yes:
                _confirm(found, object_name)
            found, _ = attempt(deployment.erase, object_name, wanted, now=now)
    print_result(_request_json(found, dry_run), _request_text(found, object_name, dry_run), as_json=as_json)
    # A filter may well match records that never had a protected value.
    if found.error or (found.unknown and where is None):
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


def _confirm(found: "ErasureResult", object_name: str) -> None:
    print_text(_request_text(found, object_name, dry_run=True), err=True)
    typer.echo("Values that a merge, clone or lead conversion copied from them go too.", err=True)
    typer.echo("Values that were copied to them stay, until their source is erased.", err=True)
    if ask("This cannot be undone. Type the object's name to go on: ").lower() != object_name.lower():
        raise CpodError("That is not the object's name, so nothing was changed. Scripts can pass --yes.")


def _request_text(found: "ErasureResult", object_name: str, dry_run: bool) -> str:
    verb = "Would erase" if dry_run else "Erased"
    lines = [f"{verb} the protected values of {counted(len(found.records), f'{object_name} record')}."]
    if found.records:
        lines.append(f"  {_listed(found.records)}")
        policies = ", ".join(sorted(found.policies)) or "revoked policies"
        lines.append(f"  {counted(found.keys, 'key')}, under {policies}.")
    if found.already_erased:
        lines.append(f"Erased before: {_listed(found.already_erased)}")
    if found.unknown:
        lines.append(f"NOT FOUND, {counted(len(found.unknown), 'id')}: {_listed(found.unknown)}")
        lines.append("  cpod knows no key of theirs. Check the ids and the object.")
    if found.unsettled_jobs:
        lines.append(f"Bulk jobs whose results cpod has not seen: {_listed(found.unsettled_jobs)}")
        lines.append(
            "  Ask for their status through cpod. Any keys they gave these records are then erased too."
        )
    lines += map(rotation_text, found.rotations)
    if found.waiting:
        lines.append("Nobody can read them through cpod now. Destroying their keys WAITS FOR OPERATORS:")
        lines += (f"  {pending}" for pending in found.waiting)
        lines.append("`cpod approve ID --reject` makes them readable again.")
    elif found.records and found.policies and not (dry_run or found.rotations):
        lines.append("Nobody can read them through cpod now. Their keys are destroyed at the next upkeep,")
        lines.append("which `cpod serve` runs, or by `cpod rotate POLICY`.")
    if found.records and not dry_run:
        lines.append("For the salts that `cpod verify --record` needs, erase by id with --dry-run --json.")
    return "\n".join(lines)


def _request_json(found: "ErasureResult", dry_run: bool) -> dict[str, object]:
    return {
        "object": found.object_name,
        "dry_run": dry_run,
        "records": found.records,
        "already_erased": found.already_erased,
        "unknown": found.unknown,
        "keys": found.keys,
        "policies": sorted(found.policies),
        "unsettled_jobs": found.unsettled_jobs,
        "salts": found.salts,
        "requests": list(map(request_json, found.waiting)),
        "rotations": [rotation_json(outcome) for outcome in found.rotations],
    }


def _listed(ids: list[str]) -> str:
    more = f" and {len(ids) - _IDS_SHOWN:,} more (--json lists all)" if len(ids) > _IDS_SHOWN else ""
    return " ".join(ids[:_IDS_SHOWN]) + more
