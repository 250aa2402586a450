"""The commands that suspend and end a policy."""

from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import HomeOption, JsonOption, open_home, print_json, print_text
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.keys.catalog import Catalog
    from cpod.keys.revocation import Outcome

app = typer.Typer()


@app.command(rich_help_panel="Delete")
def revoke(
    policy: Annotated[str | None, typer.Argument(metavar="POLICY", help="The policy to revoke.")] = None,
    customer: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Revoke all policies of a customer and its sub-accounts."),
    ] = None,
    now: Annotated[bool, typer.Option("--now", help="Destroy the key at once. Required.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask for the name.")] = False,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Destroy a policy's key, and with it every copy of the values it protects. This cannot be undone."""
    target = policy or customer
    if not target or (policy is not None and customer is not None):
        raise typer.BadParameter("name either one policy or one --customer.")
    if not now:
        raise typer.BadParameter(
            "add --now. There is no waiting period: the key is destroyed at once, for good."
        )

    from cpod.keys import revocation
    from cpod.keys.catalog import Catalog
    from cpod.keys.custody import Custody

    opened = open_home(home)
    with Catalog.open(opened.catalog_url) as catalog, Custody.open(opened) as custody:
        names = [policy] if policy else revocation.policies_of(catalog, target)
        if not yes:
            _confirm(catalog, names, "policy" if policy else "customer", target)
        outcomes = revocation.revoke(catalog, custody, names)
    if as_json:
        print_json({"policies": [_outcome_json(outcome) for outcome in outcomes]})
    else:
        print_text("\n".join(map(_outcome_text, outcomes)))
    if any(outcome.obstacle for outcome in outcomes):
        raise typer.Exit(1)


def _confirm(catalog: "Catalog", names: list[str], kind: str, expected: str) -> None:
    from cpod.keys.catalog.policies import get_policy
    from cpod.keys.revocation import coverage

    with catalog.read() as db:
        lines = ["These values will be unreadable for good, in Salesforce and in every backup:"]
        for name in names:
            policy = get_policy(db, name)
            lines.append(f"  {name} ({policy.state})")
            lines += [f"    {part}" for part in coverage(db, policy)]
    print_text("\n".join(lines), err=True)
    typer.echo(f"Type the {kind}'s name to go on: ", nl=False, err=True)
    if typer.get_text_stream("stdin").readline(4096).strip() != expected:
        raise CpodError(f"That is not the {kind}'s name, so nothing was changed. Scripts can pass --yes.")


def _outcome_json(outcome: "Outcome") -> dict[str, object]:
    keys = [
        {
            "generation": key.manifest.generation,
            "key_id": key.manifest.key_id,
            "k": key.manifest.k,
            "n": key.manifest.n,
            "receipts_needed": key.manifest.receipts_needed,
            "receipts": key.signed,
            "pending": key.failures,
        }
        for key in outcome.keys
    ]
    return {"policy": outcome.policy, "state": outcome.state, "obstacle": outcome.obstacle, "keys": keys}


def _outcome_text(outcome: "Outcome") -> str:
    name = outcome.policy
    lines = [f"{name}: NOT FINISHED. {outcome.obstacle}" if outcome.obstacle else f"{name}: destroyed."]
    for key in outcome.keys:
        lines.append(
            f"  Key {key.manifest.key_id[:16]}: {len(key.signed)} of {key.manifest.n} stores signed; "
            f"{key.manifest.receipts_needed} receipts are needed."
        )
        lines += [f"    {store}: {reason}" for store, reason in key.failures.items()]
    if outcome.obstacle or any(key.failures for key in outcome.keys):
        lines.append(f"  When those stores are back, run `cpod revoke {name} --now` again.")
    if not outcome.obstacle:
        lines.append(f"  For the proof, run `cpod proof {name} --out DIR`.")
    return "\n".join(lines)
