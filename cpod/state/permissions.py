"""What one caller may do under one snapshot of the policies."""

from collections.abc import Set
from dataclasses import dataclass
from typing import Self

from cpod.errors import Refusal
from cpod.policy.authorization import CallerIdentity, may_read, may_write
from cpod.state.snapshot import PolicySnapshot


@dataclass(frozen=True, slots=True)
class Permissions:
    """The policies, by name, that one caller may not read or may not write.

    Only live policies are listed. An ended policy has no values left to withhold.
    """

    hidden: Set[str] = frozenset()  # The caller may not read these.
    locked: Set[str] = frozenset()  # Those of them that are sealed, so that not even a mask may use the key.
    read_only: Set[str] = frozenset()  # The caller may not write these.

    @classmethod
    def from_rules(cls, snapshot: PolicySnapshot, identity: CallerIdentity) -> Self:
        """Applies each live policy's `access` rules to a caller."""
        live = [each for each in snapshot.by_id.values() if not each.is_ended]
        hidden = frozenset(each.row.name for each in live if not may_read(each.policy, identity))
        return cls(
            hidden,
            hidden & {each.row.name for each in snapshot.sealed_policies},
            frozenset(each.row.name for each in live if not may_write(each.policy, identity)),
        )

    def with_locked(self, names: Set[str]) -> Self:
        """Adds sealed policies that the rules let the caller read, but that its key does not unlock."""
        return type(self)(self.hidden | names, self.locked | names, self.read_only) if names else self


UNRESTRICTED = Permissions()


def access_denied(action: str, object_name: str, field: str) -> Refusal:
    """Returns the refusal for a field. It names no policy, since that may be another customer's."""
    message = f"cpod's access rules do not let this user and client token {action} {object_name}.{field}."
    return Refusal("CPOD_ACCESS_DENIED", message, status=403, fields=[field])
