"""`cpod store move`."""

from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import HomeOption, JsonOption, attempt, open_deployment, print_result
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.api.deployment import Deployment


def move(
    services: Annotated[
        list[str],
        typer.Argument(metavar="SERVICE...", help="transit:URL or aws-kms:REGION. Name several to mix."),
    ],
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Replace the embedded stores with ones that keep their keys in a key service.

    It then rotates each policy, which destroys its key in the old stores. If it is interrupted, run it again.
    """
    from cpod.stores.identity import DeploymentIdentity
    from cpod.stores.status import policies_by_store

    with open_deployment(home) as deployment:
        identity = DeploymentIdentity(deployment.home.path)
        identity.replace_embedded_stores(services)
        serving = [store.id for store in identity.in_service()]
        placed = policies_by_store(deployment.home)
        behind = {name for store in placed.keys() - set(serving) for name in placed[store]}
        live = {status.policy.name for status in deployment.status() if not status.key.state.is_ended}
        errors = {name: _rotate(deployment, name) for name in sorted(behind & live)}
    moved = [name for name, error in errors.items() if error is None]
    unfinished = {name: error for name, error in errors.items() if error}
    lines = [
        f"New keys go to {', '.join(serving)}.",
        *(f"{name}: moved." for name in moved),
        *(f"{name}: {error} To finish, run `cpod rotate {name}`." for name, error in unfinished.items()),
        "Give auditors a new `cpod trust` file.",
    ]
    print_result(
        {"stores": serving, "moved": moved, "unfinished": unfinished}, "\n".join(lines), as_json=as_json
    )
    if unfinished:
        raise typer.Exit(1)


def _rotate(deployment: "Deployment", name: str) -> str | None:
    """Why the policy's rotation is not finished, or None if it is."""
    try:
        return attempt(deployment.rotate, name)[0].error
    except CpodError as error:
        return str(error)
