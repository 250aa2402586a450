"""Why a rotation that is due must not begin until a person has looked."""

from sqlalchemy import Connection

from cpod.admin.keyrings import adopt
from cpod.catalog import erasures, keyrings
from cpod.catalog.policies import PolicyRow
from cpod.stores.keyrings import KnownKeyrings


def find_obstacle(
    db: Connection, policy: PolicyRow, known: KnownKeyrings, *, is_unattended: bool
) -> str | None:
    """The reason, in words, or None. None of these stops a person's own `cpod rotate`."""
    name = policy.name
    if missing := keyrings.count_missing_pages(db, policy.key_id):
        return adopt.describe_missing_pages(name, missing)
    if not is_unattended:
        return None
    # The catalog may be a copy that someone is trying out. An erasure made in it since says that it is not.
    is_untouched = policy.restored_epoch is not None and not erasures.has_request_after(
        db, policy.restored_epoch
    )
    if is_untouched or adopt.has_other_keyring(db, policy, known):
        return (
            f"This catalog is a restored copy, and rotating policy {name} would destroy the keys that only a "
            f"newer copy has, so upkeep does not. If this is the one in use, run `cpod rotate {name}`."
        )
    return None
