"""Which fields a policy no longer seals. It is read from the log, so no unsigned row turns sealing off."""

from collections import defaultdict
from collections.abc import Iterator, Set
from typing import Literal

from sqlalchemy import Connection

from cpod.catalog import events
from cpod.errors import CpodError
from cpod.policy import Policy, Rule
from cpod_keystore.protocol.statements import Hex32, Label, MalformedDocument, Statement, Time


class ReleasedFields(Statement):
    """A policy's latest one counts. Fields are lower-case `object.field`."""

    type: Literal["cpod/lifted/v1"] = "cpod/lifted/v1"
    policy_id: Label
    deployment_key: Hex32
    releasing: tuple[Label, ...] = ()  # New values go up in the clear, and old ones may still be sealed.
    released: tuple[Label, ...] = ()  # Done, but the policy's document could not lose them.
    former: tuple[Label, ...] = ()  # Done and dropped. Their tokens in history and backups still open.
    at: Time

    @property
    def plaintext_fields(self) -> set[str]:
        return {*self.releasing, *self.released}

    def former_rules(self, policy_name: str) -> Iterator[Rule]:
        for origin in self.former:
            object_name, _, field = origin.partition(".")
            yield Rule(policy_name, object_name, field, origin, {}, False, False, None, None)


def latest_by_policy(db: Connection) -> dict[str, ReleasedFields]:
    """By policy id."""
    entries = (row.entry for row in events.list_containing(db, '"type":"cpod/lifted/v1"'))
    try:
        return {each.policy_id: each for each in map(ReleasedFields.from_json, entries)}
    except MalformedDocument:
        raise CpodError("The audit log is damaged. Restore the catalog from a backup.") from None


def plaintext_fields_by_policy(db: Connection) -> defaultdict[str, set[str]]:
    """By policy id, the fields that it may still name but whose values go up in the clear."""
    return defaultdict(
        set, {policy_id: lift.plaintext_fields for policy_id, lift in latest_by_policy(db).items()}
    )


def without_fields(policy: Policy, origins: Set[str]) -> Policy:
    """The result may name no object, and then cannot be stored."""
    if not origins:
        return policy
    objects = {}
    for name, entry in policy.objects.items():
        if kept := {
            key: each for key, each in entry.fields.items() if f"{name}.{key}".lower() not in origins
        }:
            objects[name] = entry.model_copy(update={"fields": kept})
    return policy.model_copy(update={"objects": objects})
