"""The commands that suspend and end a policy, and `cpod upkeep`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    ask,
    open_home,
    print_json,
    print_result,
    print_text,
)
from cpod.cli.outcomes import (
    destruction_json,
    destruction_text,
    request_json,
    transition_json,
    transition_text,
)
from cpod.errors import CpodError

if TYPE_CHECKING:
    from datetime import timedelta

    from cpod.admin.lifecycle.revocation import RevocationPreview
    from cpod.admin.lifecycle.transitions import Decision
    from cpod.home import Home


PolicyArgument = Annotated[str | None, typer.Argument(metavar="POLICY", help="The policy's name.")]
CustomerOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Instead: all policies of a customer and its sub-accounts.")
]


def suspend(
    policy: PolicyArgument = None,
    customer: CustomerOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Hide a policy's values behind masks and refuse writes, until `resume`. Nothing is destroyed."""
    from cpod.state import lifecycle

    _change(*_select(home, policy, customer), lifecycle.suspend, as_json=as_json)


def resume(
    policy: PolicyArgument = None,
    customer: CustomerOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """End a suspension."""
    from cpod.state import lifecycle

    _change(*_select(home, policy, customer), lifecycle.resume, as_json=as_json)


def revoke(
    policy: PolicyArgument = None,
    customer: CustomerOption = None,
    wait: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Such as 12h or 30d. Default: the policy's `wait`, or 7d."),
    ] = None,
    now: Annotated[bool, typer.Option("--now", help="Skip the wait. This cannot be undone.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what would go, and stop.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask for the name.")] = False,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Suspend a policy, and after a wait destroy its key and so every copy of the values it protects."""
    from cpod.admin.approvals.queue import ApprovalNeeded
    from cpod.admin.lifecycle import revocation
    from cpod.catalog import Catalog
    from cpod.state import lifecycle
    from cpod.stores.cluster import StoreCluster

    delay = _delay(wait, now=now)
    opened, names = _select(home, policy, customer, with_ended=now)
    if dry_run or not yes:
        with Catalog.open(opened.catalog_url) as catalog:
            previews = [revocation.preview_revocation(catalog, name, delay, at_once=now) for name in names]
        if dry_run and as_json:
            print_json({"dry_run": True, "policies": list(map(_preview_json, previews))})
            return
        print_text(_previews_text(previews), err=not dry_run)
        if dry_run:
            print_text("Dry run: nothing was changed.")
            return
        _confirm("policy" if policy else "customer", policy or customer)
    if customer:
        revocation.end_customer_tokens(opened, customer)
    if not now:
        _change(opened, names, partial(lifecycle.schedule_revocation, wait=delay), as_json=as_json)
        return
    with Catalog.open(opened.catalog_url) as catalog, StoreCluster.open(opened) as custody:
        try:
            outcomes = revocation.revoke(catalog, custody, names)
        except ApprovalNeeded as needed:
            if as_json:
                print_json({"policies": [], "requests": list(map(request_json, needed.waiting))})
            raise CpodError(f"Suspended, and not yet destroyed. {needed}") from None
    print_result(
        {"policies": [destruction_json(outcome) for outcome in outcomes]},
        "\n".join(map(destruction_text, outcomes)),
        as_json=as_json,
    )
    if any(outcome.error for outcome in outcomes):
        raise typer.Exit(1)


def cancel(
    policy: PolicyArgument = None,
    customer: CustomerOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Stop a revocation during its wait. The policy goes back to what it was."""
    from cpod.state import lifecycle

    _change(*_select(home, policy, customer), lifecycle.cancel_revocation, as_json=as_json)


def upkeep(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Do what is due: collect receipts, chase stores, finish erasures. `serve` does this by itself."""
    from cpod.admin.upkeep import run_upkeep

    report = run_upkeep(open_home(home))
    if as_json:
        print_json(asdict(report))
    else:
        kinds = {
            "": report.done,
            "Note: ": report.notes,
            "Waiting: ": report.waiting,
            "Error: ": report.errors,
        }
        print_text(
            "\n".join(kind + line for kind, lines in kinds.items() for line in lines) or "Nothing was due."
        )
    if report.waiting or report.errors:
        raise typer.Exit(1)


def _select(
    home: Path | None, policy: str | None, customer: str | None, *, with_ended: bool = False
) -> tuple["Home", list[str]]:
    from cpod.admin.lifecycle import revocation
    from cpod.catalog import Catalog

    if not (policy or customer) or (policy is not None and customer is not None):
        raise typer.BadParameter("name either one policy or one --customer.")
    opened = open_home(home)
    if policy:
        return opened, [policy]
    with Catalog.open(opened.catalog_url) as catalog:
        return opened, revocation.list_customer_policies(catalog, customer or "", with_ended=with_ended)


def _delay(wait: str | None, *, now: bool) -> "timedelta | None":
    from cpod.policy.times import parse_duration

    if wait is not None and now:
        raise typer.BadParameter("give either --wait or --now.")
    try:
        return None if wait is None else parse_duration(wait)
    except ValueError as error:
        raise typer.BadParameter(f"{error}. For no wait, use --now.", param_hint="--wait") from None


def _change(home: "Home", names: list[str], decide: "Decision", *, as_json: bool) -> None:
    from cpod.admin.lifecycle import transitions
    from cpod.catalog import Catalog
    from cpod.stores.cluster import StoreCluster

    with Catalog.open(home.catalog_url) as catalog, StoreCluster.open(home) as custody:
        results = transitions.change(catalog, custody, names, decide)
    print_result(
        {"policies": list(map(transition_json, results))},
        "\n".join(map(transition_text, results)),
        as_json=as_json,
    )
    if any(result.waiting or not result.delivery.has_quorum for result in results):
        raise typer.Exit(1)


def _preview_json(preview: "RevocationPreview") -> dict[str, object]:
    return {**asdict(preview), "coverage": [part.to_dict() for part in preview.coverage]}


def _previews_text(previews: "list[RevocationPreview]") -> str:
    lines = ["These values would be unreadable for good, in Salesforce and in every backup:"]
    if all(preview.state == "destroyed" for preview in previews):
        lines = []
    for preview in previews:
        if preview.state == "destroyed":
            lines.append(f"  {preview.policy} has been destroyed already.")
            continue
        when = (
            f"suspended now and destroyed at {preview.destroy_at}" if preview.destroy_at else "destroyed now"
        )
        lines.append(f"  {preview.policy} ({preview.state}), {when}")
        lines += [f"    {part}" for part in preview.coverage]
    return "\n".join(lines)


def _confirm(kind: str, expected: str | None) -> None:
    if ask(f"Type the {kind}'s name to go on: ") != expected:
        raise CpodError(f"That is not the {kind}'s name, so nothing was changed. Scripts can pass --yes.")
