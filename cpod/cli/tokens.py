"""`cpod token`."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    open_home,
    print_json,
    print_result,
    print_text,
    table,
)
from cpod.errors import CpodError

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from cpod.auth.client_tokens import Client
    from cpod.home import Home
    from cpod.stores.cluster import StoreCluster


_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
_MAX_ATTRIBUTES = 32


def create(
    name: Annotated[str, typer.Argument(help="What the integration is called in lists and logs.")],
    attribute: Annotated[
        list[str] | None,
        typer.Option("--attribute", "--attr", metavar="NAME=VALUE", help="For access rules. Repeatable."),
    ] = None,
    customer: Annotated[
        str | None, typer.Option(metavar="NAME", help="Limit it to this customer and its sub-accounts.")
    ] = None,
    expires: Annotated[
        str | None, typer.Option(metavar="WHEN", help="A duration such as 90d, a date or a time.")
    ] = None,
    certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="It works only with this client certificate (PEM).")
    ] = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make a token and show it, this once. Without --json, only the token goes to standard output."""
    from cpod import tls
    from cpod.admin.lifecycle import revocation
    from cpod.auth import client_tokens
    from cpod.catalog import Catalog

    if not _NAME.fullmatch(name):
        raise typer.BadParameter(
            "must be up to 100 letters, digits, dots, dashes and underscores.", param_hint="NAME"
        )
    attributes, expires_at = _attributes(attribute or []), _expiry(expires)
    opened = open_home(home)
    if certificate and not opened.config.tls.client_ca:
        raise CpodError(
            "The proxy asks for no client certificates. In cpod.yaml, set tls.client_ca to a file "
            "with this certificate or its CA, and restart `cpod serve`."
        )
    bound = tls.certificate_fingerprint(certificate) if certificate else None
    if customer is not None:
        with Catalog.open(opened.catalog_url) as catalog:
            revocation.list_customer_policies(
                catalog, customer, with_ended=False
            )  # A misspelt scope would read nothing.
    with _changing(opened) as (db, custody):
        client, token = client_tokens.create_client_token(
            db, custody, name, attributes, customer=customer, expires_at=expires_at, certificate=bound
        )
    if as_json:
        print_json({**_report(client, "active"), "token": token})
    else:
        print_text(token)
        print_text(
            f"Created {name} ({client.id}). cpod keeps no copy of the token, so store it now.\n"
            "Send it in the Cpod-Token header, or set HTTPS_PROXY=http://cpod:TOKEN@host:port.",
            err=True,
        )
    if (customer or bound) and not opened.config.require_token:
        print_text(
            "Warning: a client can leave this token off and read every policy that has no read rules. "
            "Set `require_token: true` in cpod.yaml, and restart `cpod serve`.",
            err=True,
        )
    _reconcile(opened, "The token exists, but opens no sealed policy yet")


def list_tokens(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Show every token's name, state, scope and attributes."""
    from cpod.auth import client_tokens
    from cpod.catalog import Catalog
    from cpod.stores.identity import DeploymentIdentity

    opened = open_home(home)
    with Catalog.open(opened.catalog_url) as catalog, catalog.read() as db:
        states = client_tokens.list_clients_with_states(
            db, DeploymentIdentity(opened.path).registry().deployment_key
        )
    print_result(
        {"tokens": [_report(*each) for each in states]},
        _table(states) if states else "No tokens. `cpod token create NAME` makes one.",
        as_json=as_json,
    )


def revoke(
    name: Annotated[str, typer.Argument(help="Its name or id in `cpod token list`.")],
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """End a token and its JWTs for good. Returns once every running proxy refuses them."""
    from cpod.auth import client_tokens

    opened = open_home(home)
    with _changing(opened) as (db, custody):
        revoked = client_tokens.revoke_client_tokens(db, custody, name)
    print_result(
        {"tokens": [_report(client, "revoked") for client in revoked]},
        f"Revoked {revoked[-1].name}. Every proxy refuses it and its JWTs.",
        as_json=as_json,
    )
    _reconcile(
        opened,
        "The token is refused, but with a copy of the home it may still open sealed policies",
        must_finish=True,
    )


@contextmanager
def _changing(home: "Home") -> "Iterator[tuple[Connection, StoreCluster]]":
    from cpod.catalog import Catalog, epochs
    from cpod.stores.cluster import StoreCluster

    with Catalog.open(home.catalog_url) as catalog, StoreCluster.open(home) as custody:
        with catalog.write() as db:
            yield db, custody
            epoch = epochs.publish_epoch(db)
        epochs.wait_for_proxies(catalog, epoch)


def _reconcile(home: "Home", consequence: str, *, must_finish: bool = False) -> None:
    """Standard output has had the result, and scripts read it whole."""
    from cpod.cli import sealed

    try:
        with redirect_stdout(sys.stderr):
            sealed.reconcile(home, must_finish=must_finish)
    except CpodError as error:
        raise CpodError(f"{consequence}. {error}") from None


def _attributes(pairs: list[str]) -> dict[str, str]:
    from cpod.policy.access import ATTRIBUTE_NAME, RESERVED_ATTRIBUTES

    def bad(cause: str) -> typer.BadParameter:
        return typer.BadParameter(cause, param_hint="--attribute")

    if len(pairs) > _MAX_ATTRIBUTES:
        raise bad(f"a token can have {_MAX_ATTRIBUTES} attributes.")
    attributes: dict[str, str] = {}
    for name, _, value in (pair.partition("=") for pair in pairs):
        if not ATTRIBUTE_NAME.fullmatch(name):
            raise bad("a name is up to 64 lower-case letters, digits, dashes and underscores: role=billing.")
        if name in RESERVED_ATTRIBUTES:
            raise bad("use --customer." if name == "customer" else f"{name} comes from Salesforce.")
        if not (0 < len(value) <= 255 and value.isprintable() and value == value.strip()):
            raise bad(f"{name} needs a value of 1 to 255 characters with no space around it: role=billing.")
        if name in attributes:
            raise bad(f"{name} is given twice. An attribute has one value.")
        attributes[name] = value
    return attributes


def _expiry(text: str | None) -> str | None:
    from datetime import UTC, datetime

    from cpod.policy import times

    if text is None:
        return None
    now = datetime.now(UTC)
    try:
        end = (
            now + times.parse_duration(text)
            if re.fullmatch(r"\d+ ?[a-z]*", text)
            else times.contract_end(text)
        )
    except ValueError as error:
        raise typer.BadParameter(f"{error}.", param_hint="--expires") from None
    if end <= now:
        raise typer.BadParameter("is in the past.", param_hint="--expires")
    return times.format_utc(end)


def _report(client: "Client", state: str) -> dict[str, Any]:
    shown = client.model_dump(mode="json", exclude={"type", "signature", "ends_with"})
    return {"id": client.id, **shown, "state": state}


def _table(states: "list[tuple[Client, str]]") -> str:
    rows = [("NAME", "ID", "STATE", "CUSTOMER", "EXPIRES", "CERTIFICATE", "ATTRIBUTES")]
    rows += [
        (
            client.name,
            client.id,
            state,
            client.customer or "all",
            client.expires_at or "never",
            (client.certificate or "any")[:16],
            " ".join(f"{name}={value}" for name, value in client.attributes.items()),
        )
        for client, state in states
    ]
    return table(rows)
