"""What one caller may do under one view of the policies."""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

from sqlalchemy import Connection

from cpod.errors import CpodError, Refusal, Unavailable
from cpod.keys import audit
from cpod.keys.apply import Applied
from cpod.keys.catalog.policies import list_policies
from cpod.keys.view import Entry, View
from cpod.policy import Policy
from cpod.policy.access import Identity, may_read, may_write

# A restored catalog takes these from the stores' Terms, with no new signature. They give nobody access.
_UNSIGNED = {"expires", "wait"}


@dataclass(frozen=True, slots=True)
class Permit:
    """Live policies, by name. Nothing is withheld from the values of an ended one, since none are left."""

    hidden: Set[str] = frozenset()  # The caller may not read these.
    locked: Set[str] = frozenset()  # Those of them that are sealed, so that not even a mask may use the key.
    read_only: Set[str] = frozenset()  # The caller may not write these.

    @classmethod
    def by_rules(cls, view: View, identity: Identity) -> Self:
        live = [entry for entry in view.by_id.values() if not entry.ended]
        hidden = frozenset(entry.row.name for entry in live if not may_read(entry.policy, identity))
        return cls(
            hidden,
            hidden & {entry.row.name for entry in view.sealed},
            frozenset(entry.row.name for entry in live if not may_write(entry.policy, identity)),
        )

    def locking(self, names: Set[str]) -> Self:
        return type(self)(self.hidden | names, self.locked | names, self.read_only) if names else self


UNRESTRICTED = Permit()


def denied(action: str, object_name: str, field: str) -> Refusal:
    """Names no policy, since that may be another customer's."""
    message = f"cpod's access rules do not let this user and client token {action} {object_name}.{field}."
    return Refusal("CPOD_ACCESS_DENIED", message, status=403, fields=[field])


def require_signed(db: Connection, entries: list[Entry], deployment_key: str) -> None:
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
        logged = list(audit.entries(db, policy_id, Applied).values())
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
