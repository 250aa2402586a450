"""`cpod operator`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli import operator_keys
from cpod.cli.cards import confirm_card, fingerprints_for
from cpod.cli.common import (
    HomeOption,
    JsonOption,
    open_context,
    open_home,
    print_json,
    print_result,
    print_text,
)
from cpod.cli.operator_keys import NameArgument, TotpOption
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.auth.operators import PublishedRoster
    from cpod.auth.operators.keyfile import OperatorCard
    from cpod.home import Home
    from cpod_keystore.protocol.approvals import Roster


RequireOption = Annotated[
    int | None, typer.Option("--require", metavar="M", min=1, help="Also set how many must approve.")
]
Report = dict[str, object]


def add(
    names: Annotated[
        list[str], typer.Argument(metavar="NAME", help="The operator's name. Several need a --card each.")
    ],
    cards: Annotated[
        list[Path] | None,
        typer.Option(
            "--card",
            metavar="FILE",
            help="From `keygen`, one for each name. Default: make a key in the home.",
        ),
    ] = None,
    fingerprints: Annotated[
        list[str] | None,
        typer.Option(
            "--fingerprint", help="As its owner told it: one for each card, in order. Default: ask."
        ),
    ] = None,
    totp: TotpOption = False,
    m: RequireOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add operators. From the first one on, nothing is destroyed without approval; that is for good."""
    from cpod.auth.operators import changes, files

    if cards and totp:
        raise typer.BadParameter("--totp belongs to `keygen`, where the key is made.")
    if fingerprints and not cards:
        raise typer.BadParameter("--fingerprint goes with --card.")
    if len(names) != (len(cards) if cards else 1):
        raise typer.BadParameter("give one --card for each name, in the same order.")
    told = fingerprints_for(cards or [], fingerprints)
    opened = open_home(home)
    path, chain = files.key_path(opened.path, names[0]), _chain(opened)
    roster = chain[-1] if chain else None
    changes.check_can_add(roster, names, m)
    with _reporting(as_json=as_json) as report:
        if cards:
            public = list(map(_confirmed, cards, names, told))
        elif path.exists():
            public = [_waiting_card(path, names[0], chain, totp=totp)]
            print_text(f"Using the key that {path} already holds.", err=True)
        else:
            report.update(operator_keys.make_key(path, names[0], totp=totp, quiet=as_json))
            public = [files.read_key(path).card]
        summary = f"Add operator{'s' if names[1:] else ''} {', '.join(names)}"
        _change(opened, changes.with_operators(roster, public, m), summary, report, as_json=as_json)


def list_operators(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Show the operators, how many must approve, and any store that does not enforce that yet."""
    from cpod.admin.rosters import read_roster_status

    with open_context(home) as context:
        _show(read_roster_status(context), as_json=as_json)


def remove(
    name: NameArgument, m: RequireOption = None, home: HomeOption = None, as_json: JsonOption = False
) -> None:
    """Remove an operator. Their key file is left alone, and approves nothing from then on."""
    from cpod.auth.operators import changes

    opened = open_home(home)
    roster = changes.without_operator(_roster(opened), name, m)
    with _reporting(as_json=as_json) as report:
        _change(opened, roster, f"Remove operator {name}", report, as_json=as_json)


def require(
    m: Annotated[int, typer.Argument(metavar="M", min=1, help="2 is dual control.")],
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Set how many operators must approve."""
    from cpod.auth.operators import changes

    opened = open_home(home)
    current = _roster(opened)
    if current is not None and current.m == m:
        sync(home, as_json)
        return
    with _reporting(as_json=as_json) as report:
        _change(
            opened,
            changes.with_required_approvals(current, m),
            f"Require {m} approvals",
            report,
            as_json=as_json,
        )


def sync(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Send the list of operators to stores that missed a change."""
    from cpod.auth.operators import sync_rosters

    with open_context(home) as context:
        published = sync_rosters(context.catalog, context.cluster)
    _show(published, as_json=as_json)
    if published and published.stores_behind:
        raise typer.Exit(1)


def _roster_json(published: "PublishedRoster") -> Report:
    roster = published.roster
    operators = [operator.to_dict() for operator in roster.operators]
    return {
        "m": roster.m,
        "sequence": roster.sequence,
        "operators": operators,
        "behind": published.stores_behind,
    }


def _roster_text(published: "PublishedRoster") -> str:
    roster = published.roster
    width = max(len(operator.name) for operator in roster.operators)
    lines = [f"{roster.m} of {len(roster.operators)} operators must approve. Their signing keys:"]
    lines += [f"  {operator.name:{width}}  {operator.public_key}" for operator in roster.operators]
    if roster.m == len(roster.operators):
        lines.append("If one of them loses their key, nothing can be approved again. Add a spare.")
    if published.stores_behind:
        lines.append("These stores may not enforce this yet. When they answer, run `cpod operator sync`.")
        lines += [f"  {store}: {reason}" for store, reason in sorted(published.stores_behind.items())]
    return "\n".join(lines)


def _change(home: "Home", roster: "Roster", summary: str, report: Report, *, as_json: bool) -> None:
    from cpod import ApprovalNeeded
    from cpod.admin.context import AdminContext
    from cpod.admin.rosters import change_roster
    from cpod.cli.sealed import sync_after_change

    with AdminContext.open(home) as context:
        try:
            published = change_roster(context, roster, summary)
        except ApprovalNeeded as needed:
            report["request"] = needed.waiting[0].request.id
            raise
        report.update(_roster_json(published))
        if not as_json:
            print_text(_roster_text(published))
        sync_after_change(context, must_finish=True)
    if published.stores_behind:
        raise typer.Exit(1)


@contextmanager
def _reporting(*, as_json: bool) -> Iterator[Report]:
    """Prints what there is even after a failure, because it may hold a recovery key."""
    report: Report = {}
    try:
        yield report
    finally:
        if as_json and report:
            print_json(report)


def _show(published: "PublishedRoster | None", *, as_json: bool) -> None:
    if published:
        print_result(_roster_json(published), _roster_text(published), as_json=as_json)
    else:
        print_result(
            {"m": 0, "sequence": 0, "operators": [], "behind": {}},
            "No operators: whoever has this home can destroy keys. See `cpod operator add --help`.",
            as_json=as_json,
        )


def _chain(home: "Home") -> "tuple[Roster, ...]":
    from cpod.admin.context import AdminContext
    from cpod.admin.rosters import read_roster_chain

    with AdminContext.open(home) as context:
        return read_roster_chain(context)


def _roster(home: "Home") -> "Roster | None":
    chain = _chain(home)
    return chain[-1] if chain else None


def _confirmed(file: Path, name: str, told: str | None) -> "OperatorCard":
    from cpod.auth.operators import files

    card = files.read_card(file)
    if card.name != name:
        raise CpodError(f"{file} is the card of {card.name}, not of {name}.")
    confirm_card(file, card, told or None, name)
    return card


def _waiting_card(path: Path, name: str, chain: "tuple[Roster, ...]", *, totp: bool) -> "OperatorCard":
    """The card in a key file that an earlier `add` made, before it had its approvals."""
    from cpod.auth.operators import files

    file = files.read_key(path)
    if any(known.public_key == file.card.public_key for roster in chain for known in roster.operators):
        raise CpodError(f"{path} holds a key that has been an operator's. Move it away to make a new one.")
    if file.card.name != name or (totp and not file.totp):
        raise CpodError(f"{path} holds another kind of key than you ask for. Move it away to make a new one.")
    return file.card
