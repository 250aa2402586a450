"""Creating, listing and revoking client tokens, so that every running proxy knows of the change."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Self

from cpod import tls
from cpod.admin.context import AdminContext
from cpod.admin.lifecycle.revocation import list_customer_policies
from cpod.auth import client_tokens
from cpod.auth.client_tokens import Client
from cpod.errors import CpodError, InvalidArgument
from cpod.policy import times
from cpod.policy.access import ATTRIBUTE_NAME, RESERVED_ATTRIBUTES

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
_MAX_ATTRIBUTES = 32


@dataclass(frozen=True, slots=True)
class ClientToken:
    """What a deployment knows about one client token."""

    id: str
    name: str
    public_key: str
    attributes: dict[str, str]
    customer: str | None
    certificate: str | None  # SHA-256 of the one client certificate that it works with.
    created_at: str
    expires_at: str | None
    revoked_at: str | None
    state: str
    secret: str | None = field(default=None, repr=False)  # Known only when the token has just been made.

    @classmethod
    def from_statement(cls, client: Client, state: str) -> Self:
        stated = client.model_dump(exclude={"type", "signature", "ends_with", "any_spelling"})
        return cls(id=client.id, state=state, **stated)


def create_token(
    context: AdminContext,
    name: str,
    attributes: Mapping[str, str],
    *,
    customer: str | None,
    expires: timedelta | date | str | None,
    certificate: Path | None,
) -> ClientToken:
    """Makes a client token, and returns once every proxy accepts it. Only this result has its secret."""
    if not _NAME.fullmatch(name):
        raise InvalidArgument("name", "must be up to 100 letters, digits, dots, dashes and underscores.")
    _check_attributes(attributes)
    expires_at = None if expires is None else _parse_expiry(expires)
    if certificate and not context.home.config.tls.client_ca:
        raise CpodError(
            "The proxy asks for no client certificates. In cpod.yaml, set tls.client_ca to a file "
            "with this certificate or its CA, and restart `cpod serve`."
        )
    fingerprint = tls.certificate_fingerprint(certificate) if certificate else None
    if customer is not None:
        list_customer_policies(context, customer, with_ended=False)  # A misspelt scope would read nothing.
    with context.change() as db:
        client, secret = client_tokens.create_client_token(
            db,
            context.cluster,
            name,
            attributes,
            customer=customer,
            expires_at=expires_at,
            certificate=fingerprint,
        )
    return replace(ClientToken.from_statement(client, "active"), secret=secret)


def list_tokens(context: AdminContext) -> list[ClientToken]:
    """Every client token that there has been, revoked and expired ones included."""
    with context.catalog.read() as db:
        states = client_tokens.list_clients_with_states(db, context.cluster.public_key)
    return [ClientToken.from_statement(client, state) for client, state in states]


def revoke_tokens(context: AdminContext, name_or_id: str) -> list[ClientToken]:
    """Revokes every token that has had this name or id."""
    with context.change() as db:
        revoked = client_tokens.revoke_client_tokens(db, context.cluster, name_or_id)
    return [ClientToken.from_statement(client, "revoked") for client in revoked]


def _check_attributes(attributes: Mapping[str, str]) -> None:
    def invalid(problem: str) -> InvalidArgument:
        return InvalidArgument("attributes", problem)

    if len(attributes) > _MAX_ATTRIBUTES:
        raise invalid(f"a token can have {_MAX_ATTRIBUTES} attributes.")
    for name, value in attributes.items():
        if not ATTRIBUTE_NAME.fullmatch(name):
            raise invalid(
                "a name is up to 64 lower-case letters, digits, dashes and underscores: role=billing."
            )
        if name in RESERVED_ATTRIBUTES:
            raise invalid("use --customer." if name == "customer" else f"{name} comes from Salesforce.")
        if not (
            isinstance(value, str)
            and 0 < len(value) <= 255
            and value.isprintable()
            and value == value.strip()
        ):
            raise invalid(
                f"{name} needs a value of 1 to 255 characters with no space around it: role=billing."
            )


def _parse_expiry(expires: timedelta | date | str) -> str:
    """Turns a duration, a date or a time into a UTC time in the future."""
    now = datetime.now(UTC)
    try:
        end = _moment_of(expires, now)
    except ValueError as error:
        raise InvalidArgument("expires", f"{error}.") from None
    if end <= now:
        raise InvalidArgument("expires", "is in the past.")
    return times.format_utc(end)


def _moment_of(expires: timedelta | date | str, now: datetime) -> datetime:
    if isinstance(expires, timedelta):
        return now + times.checked_duration(expires)
    if isinstance(expires, date):
        return times.contract_end(expires.isoformat())
    if re.fullmatch(r"\d+ ?[a-z]*", expires):
        return now + times.parse_duration(expires)
    if re.match(r"\s*\d+[-/. ]\d+[-/. ]\d", expires):
        return times.contract_end(expires)
    raise ValueError(
        "must be a duration such as 90d, a date such as 2030-12-31, or a time such as 2030-12-31T17:00:00Z"
    )
