"""What one caller may do under one view of the policies."""

from collections.abc import Set
from dataclasses import dataclass
from typing import Self

from cpod.errors import Refusal
from cpod.policy.authorization import CallerIdentity, may_read, may_write
from cpod.state.snapshot import PolicySnapshot


@dataclass(frozen=True, slots=True)
class Permissions:
    """Live policies, by name. Nothing is withheld from the values of an ended one, since none are left."""

    hidden: Set[str] = frozenset()  # The caller may not read these.
    locked: Set[str] = frozenset()  # Those of them that are sealed, so that not even a mask may use the key.
    read_only: Set[str] = frozenset()  # The caller may not write these.

    @classmethod
    def from_rules(cls, view: PolicySnapshot, identity: CallerIdentity) -> Self:
        live = [entry for entry in view.by_id.values() if not entry.is_ended]
        hidden = frozenset(entry.row.name for entry in live if not may_read(entry.policy, identity))
        return cls(
            hidden,
            hidden & {entry.row.name for entry in view.sealed_policies},
            frozenset(entry.row.name for entry in live if not may_write(entry.policy, identity)),
        )

    def with_locked(self, names: Set[str]) -> Self:
        return type(self)(self.hidden | names, self.locked | names, self.read_only) if names else self


UNRESTRICTED = Permissions()


def access_denied(action: str, object_name: str, field: str) -> Refusal:
    """Names no policy, since that may be another customer's."""
    message = f"cpod's access rules do not let this user and client token {action} {object_name}.{field}."
    return Refusal("CPOD_ACCESS_DENIED", message, status=403, fields=[field])
