"""Tells a test org from a production org."""

from dataclasses import dataclass

from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.org.session import Org, OrgError


@dataclass(frozen=True, slots=True)
class OrgKind:
    """What an org says of itself. Both are None if it will not say, and it then counts as production."""

    is_sandbox: bool | None = None  # True of a scratch org too.
    edition: str | None = None

    @property
    def is_for_tests(self) -> bool:
        return self.is_sandbox is True or self.edition == "Developer Edition"

    def __str__(self) -> str:
        if self.is_sandbox:
            return "a sandbox or scratch org"
        if self.is_for_tests:
            return "a Developer Edition org"
        if self.is_sandbox is None:
            return "possibly a PRODUCTION org: it does not show this user whether it is a sandbox"
        return "a PRODUCTION org"


def read_org_kind(org: Org) -> OrgKind:
    try:
        rows = list(org.query("SELECT IsSandbox, OrganizationType FROM Organization"))
    except OrgError as error:
        if error.status not in (400, 403) or error.code == "REQUEST_LIMIT_EXCEEDED":
            raise
        return OrgKind()
    return OrgKind(rows[0].get("IsSandbox"), rows[0].get("OrganizationType")) if rows else OrgKind()


def read_user_id(org: Org) -> str:
    """Returns the id of the user who is logged in, with which the identity URL of the session ends."""
    identity = org.get("").get("identity")
    if identity is None:
        reply = org.client.session.get(f"{org.home.config.upstream}/services/oauth2/userinfo")
        identity = reply.json().get("user_id") if reply.status_code == 200 else None
    if (user_id := short_id(str(identity).rpartition("/")[2])) is None:
        raise CpodError("Salesforce did not say which user is logged in.")
    return user_id
