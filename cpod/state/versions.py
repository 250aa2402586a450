"""The signed versions of each policy. The catalog's copy is believed only if it matches the newest."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, Literal

from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError, Unavailable
from cpod.policy import Policy
from cpod.state.snapshot import LoadedPolicy
from cpod_keystore.protocol.statements import Label, Statement, Time

# A restored catalog takes these settings from the stores' schedules, with no new signature. So they are left
# out of the comparison, which is safe because they give nobody access.
_UNSIGNED = {"expires", "wait"}


class AppliedPolicy(Statement):
    """The audit log's entry for a new version of a policy."""

    type: Literal["cpod/applied/v1"] = "cpod/applied/v1"
    policy_id: Label
    document: str
    applied_at: Time


def require_signed_policies(db: Connection, policies: list[LoadedPolicy], deployment_key: str) -> None:
    """Raises Unavailable unless each policy is as the deployment last signed it in the audit log."""
    versions = {loaded.row.id: _signed_versions(db, loaded.row.id, deployment_key) for loaded in policies}
    current = {row.id: row.document for row in list_policies(db)}
    for loaded in policies:
        row, signed = loaded.row, versions[loaded.row.id]
        # Only the newest version will do, unless one was applied since the snapshot was read. The next
        # snapshot will have that one, and until then any signed version is accepted.
        allowed = islice(signed, 1) if current.get(row.id) == row.document else signed
        is_sound = loaded.policy.name == row.name and loaded.manifest.is_signed_by(deployment_key)
        if not (is_sound and _signed_part(row.document) in allowed):
            raise Unavailable(
                f"The catalog's copy of the policy {row.name} is not what was last applied. "
                "Someone has edited the catalog. Restore it from a backup."
            )


def _signed_versions(db: Connection, policy_id: str, deployment_key: str) -> Iterator[dict[str, Any]]:
    """Returns the versions of a policy that the deployment has signed, newest first."""
    try:
        logged = list(audit_log.entries(db, policy_id, AppliedPolicy).values())
    except CpodError as damage:
        raise Unavailable(str(damage)) from None
    return (
        _signed_part(each.document)
        for each in reversed(logged)
        if each.policy_id == policy_id and each.is_signed_by(deployment_key)
    )


def _signed_part(document: str) -> dict[str, Any]:
    """Returns what is compared of a document. Defaults are filled in, as equal ones may differ in text."""
    return Policy.from_json(document).model_dump(exclude=_UNSIGNED)
