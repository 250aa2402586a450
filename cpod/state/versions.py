"""The signed versions of each policy. The catalog's copy is believed only if it matches the last."""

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

# A restored catalog takes these from the stores' Terms, with no new signature. They give nobody access.
_UNSIGNED = {"expires", "wait"}


class AppliedPolicy(Statement):
    """The audit log's entry for a new version of a policy."""

    type: Literal["cpod/applied/v1"] = "cpod/applied/v1"
    policy_id: Label
    document: str
    applied_at: Time


def require_signed_policies(db: Connection, entries: list[LoadedPolicy], deployment_key: str) -> None:
    """Each policy must be as the deployment last signed it."""
    versions = {entry.row.id: _signed_versions(db, entry.row.id, deployment_key) for entry in entries}
    current = {row.id: row.document for row in list_policies(db)}
    for entry in entries:
        row, signed = entry.row, versions[entry.row.id]
        # If a newer version has been applied since the view was read, the next view will have it.
        allowed = islice(signed, 1) if current.get(row.id) == row.document else signed
        is_sound = entry.policy.name == row.name and entry.manifest.is_signed_by(deployment_key)
        if not (is_sound and _signed_part(row.document) in allowed):
            raise Unavailable(
                f"The catalog's copy of the policy {row.name} is not what was last applied. "
                "Someone has edited the catalog. Restore it from a backup."
            )


def _signed_versions(db: Connection, policy_id: str, deployment_key: str) -> Iterator[dict[str, Any]]:
    """Newest first."""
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
    """Defaults are filled in, since one of two equal documents may have been written out again."""
    return Policy.from_json(document).model_dump(exclude=_UNSIGNED)
