"""Which org a deployment serves. Only that org's users get values.

The first org is pinned on first use: it is `org_id` in cpod.yaml, or else the first caller's. After that only
`cpod repin` changes it.
"""

from typing import Annotated, Literal

from pydantic import Field
from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.catalog import pinned_org
from cpod.errors import Refusal
from cpod.ids import short_id
from cpod_keystore.protocol.approvals import Approvable
from cpod_keystore.protocol.statements import Count, Time

OrgId = Annotated[str, Field(pattern=r"^00D[0-9A-Za-z]{12}$")]


class Repin(Approvable):
    """A statement that gives the deployment to another org. Only cpod checks its approvals."""

    type: Literal["cpod/repin/v1"] = "cpod/repin/v1"
    old_org_id: OrgId
    org_id: OrgId
    sequence: Count  # How many came before it, so that its approvals serve once.
    issued_at: Time


def list_repins(db: Connection) -> list[Repin]:
    return list(audit_log.entries(db, None, Repin).values())


def agrees_with_setting(db: Connection, org_id: str, setting: str | None, deployment_key: str) -> bool:
    """Whether `org_id` in cpod.yaml is unset, is this org, or is one that signed repins have led here from.

    So the setting still holds against someone who can write only the catalog.
    """
    if setting is None or short_id(setting) == org_id:
        return True
    for repin in reversed(list_repins(db)):
        if repin.org_id != org_id or not repin.is_signed_by(deployment_key):
            return False
        org_id = repin.old_org_id
        if org_id == short_id(setting):
            return True
    return False


def require_pinned_org(db: Connection, org_id: str, setting: str | None, deployment_key: str) -> None:
    """Refuses a session of an org, given in 15 characters, that is not served. `db` must allow writing."""
    first = short_id(setting or "") or org_id
    pinned = pinned_org.pin_org(db, first) if first == org_id else pinned_org.get_org(db) or first
    if org_id != pinned:
        advice = (
            "If it has taken the served org's place, as after a sandbox refresh, the administrator can run "
            f"`cpod repin {org_id}`."
        )
    elif not agrees_with_setting(db, pinned, setting, deployment_key):
        advice = "It is the pinned org, but org_id in cpod.yaml names another."
    else:
        return
    message = f"This session belongs to org {org_id}, which cpod does not serve. {advice}"
    raise Refusal("CPOD_WRONG_ORG", message, status=403)
