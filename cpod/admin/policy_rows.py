"""What several administrative actions need to know about a policy's row in the catalog."""

from sqlalchemy import Connection

from cpod.catalog.policies import PolicyRow, list_policies
from cpod.policy import Policy
from cpod.state.snapshot import manifest_of
from cpod_keystore.protocol.formats import DestructionSchedule


def list_live_policies(db: Connection) -> list[PolicyRow]:
    """The policies that are neither `revoking` nor `destroyed`."""
    return [row for row in list_policies(db) if not row.state.is_ended]


def newest_schedule(row: PolicyRow) -> DestructionSchedule | None:
    """The destruction schedule that was signed last, whether it is in force or still waits for the stores."""
    text = row.next_schedule or row.schedule
    return DestructionSchedule.from_json(text) if text else None


def schedule_sequence(row: PolicyRow) -> int:
    """The sequence number of the policy's newest schedule, or 0 if it has never had one."""
    schedule = newest_schedule(row)
    return schedule.sequence if schedule else 0


def awaits_confirmation(row: PolicyRow) -> bool:
    """Whether some store has yet to confirm the policy's newest schedule, or the destruction of its key."""
    return row.fact_to_confirm not in (None, row.confirmed_fact)


def has_wanted_key_settings(row: PolicyRow) -> bool:
    """Whether the current key has the algorithm, k and n that the policy asks for."""
    wanted, key = Policy.from_json(row.document).key, manifest_of(row)
    return (key.algorithm, key.k, key.n) == (wanted.algorithm, wanted.fragments.k, wanted.fragments.n)
