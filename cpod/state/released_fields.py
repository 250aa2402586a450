"""The fields that a policy no longer encrypts, because of `cpod release`.

They are read from signed entries of the audit log, so that no edit of an unsigned row can turn encryption
off.
"""

from collections import defaultdict
from collections.abc import Iterator, Set
from typing import Literal

from sqlalchemy import Connection

from cpod.catalog import events
from cpod.errors import CpodError
from cpod.policy import Policy, Rule
from cpod_keystore.protocol.statements import Hex32, Label, MalformedDocument, Statement, Time


class ReleasedFields(Statement):
    """A signed log entry that lists the fields which a policy no longer encrypts. The newest one applies.

    Each field is an origin, in one of three stages.
    """

    type: Literal["cpod/lifted/v1"] = "cpod/lifted/v1"
    policy_id: Label
    deployment_key: Hex32
    # The release is under way: new values go to Salesforce in the clear, and old ones may still be tokens.
    releasing: tuple[Label, ...] = ()
    # The release is done, but the fields could not be removed from the policy's document.
    released: tuple[Label, ...] = ()
    # The release is done and the fields are removed. Their tokens in field history and backups still decrypt.
    former: tuple[Label, ...] = ()
    at: Time

    @property
    def plaintext_fields(self) -> set[str]:
        """The fields that the policy may still name, but whose values go to Salesforce in the clear."""
        return {*self.releasing, *self.released}

    def former_rules(self, policy_name: str) -> Iterator[Rule]:
        """Yields a plain rule for each removed field, so that its old tokens still belong to the policy."""
        for origin in self.former:
            object_name, _, field = origin.partition(".")
            yield Rule(policy_name, object_name, field, origin, {}, False, False, None, None)


def latest_by_policy(db: Connection) -> dict[str, ReleasedFields]:
    """Returns each policy's newest entry, by policy id. `LoadedPolicy.from_row` checks the signature."""
    entries = (row.entry for row in events.list_of_kind(db, "lifted"))
    try:
        return {each.policy_id: each for each in map(ReleasedFields.from_json, entries)}
    except MalformedDocument:
        raise CpodError("The audit log is damaged. Restore the catalog from a backup.") from None


def plaintext_fields_by_policy(db: Connection) -> defaultdict[str, set[str]]:
    """Returns each policy's `plaintext_fields`, by policy id."""
    latest = latest_by_policy(db)
    return defaultdict(set, {policy_id: each.plaintext_fields for policy_id, each in latest.items()})


def without_fields(policy: Policy, origins: Set[str]) -> Policy:
    """Returns the policy without these fields. If no object is left, the result cannot be stored."""
    if not origins:
        return policy
    objects = {}
    for name, settings in policy.objects.items():
        kept = {key: each for key, each in settings.fields.items() if f"{name}.{key}".lower() not in origins}
        if kept:
            objects[name] = settings.model_copy(update={"fields": kept})
    return policy.model_copy(update={"objects": objects})
