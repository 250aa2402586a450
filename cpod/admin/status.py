"""How each policy and its key stand. Works while stores are down."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

from cpod.admin.context import AdminContext
from cpod.admin.erasure import erase as erasure
from cpod.admin.generations import list_generations
from cpod.admin.lifecycle import schedules
from cpod.admin.lifecycle.destruction import logged_receipts
from cpod.admin.lifecycle.key_state import KeyState, key_state_from_receipts
from cpod.admin.proofs import scans
from cpod.catalog.policies import PolicyRow, PolicyState, count_records, list_policies
from cpod.policy import Policy
from cpod.state import lifecycle, released_fields
from cpod.state.lifecycle import ScheduleDates
from cpod.state.snapshot import manifest_of
from cpod.stores import placement
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.protocol.formats import DestructionSchedule, Manifest


@dataclass(frozen=True, slots=True)
class KeyStatus:
    state: PolicyState  # What the stores' signed receipts show, if that is further on than the catalog.
    manifest: Manifest
    stores: Mapping[str, FragmentState]
    key_state: KeyState

    @property
    def k(self) -> int:
        return self.manifest.k

    @property
    def n(self) -> int:
        return self.manifest.n

    @property
    def reachable(self) -> int:
        return sum(holding == FragmentState.PRESENT for holding in self.stores.values())

    @property
    def margin(self) -> int:
        """How many more fragments can go before the key is out of reach. Negative once it is."""
        return self.reachable - self.k


@dataclass(frozen=True, slots=True)
class PolicyStatus:
    policy: Policy
    key: KeyStatus
    recorded_state: PolicyState
    records: Mapping[str, int]  # By lower-case object name.
    dates: ScheduleDates
    pending_erasures: int
    unsigned: Sequence[str]  # Stores that owe a receipt for some generation.
    warnings: Sequence[str]
    unscanned: Sequence[str]  # Fields that no scan has found clean.
    released: Set[str]  # Origins that the policy names, but no longer seals.

    @property
    def name(self) -> str:
        return self.policy.name

    @property
    def state(self) -> PolicyState:
        return self.key.state


def read_status(context: AdminContext) -> list[PolicyStatus]:
    with context.catalog.read() as db:
        rows, pending = list_policies(db), erasure.count_pending_erasures(db)
        records = {row.id: count_records(db, row.id) for row in rows}
        unscanned, passing = scans.unscanned_rules(db), released_fields.plaintext_fields_by_policy(db)
        unsigned: dict[str, set[str]] = {row.id: set() for row in rows}
        for row in rows:
            current = manifest_of(row)
            for old in list_generations(db, context.cluster, row):
                if row.state.is_ended or old.generation < current.generation:
                    signed = {receipt.store for receipt in logged_receipts(db, context.cluster, old).values()}
                    unsigned[row.id] |= {place.store for place in old.placements} - signed
    held = context.cluster.schedules_by_policy([row.id for row in rows]) if rows else {}
    statuses = []
    for row in rows:
        policy, key = Policy.from_json(row.document), read_key_status(context.cluster, row)
        statuses.append(
            PolicyStatus(
                policy,
                key,
                row.state,
                records[row.id],
                ScheduleDates.from_schedule(row.term),
                pending.get(row.id, 0),
                sorted(unsigned[row.id]),
                [] if key.state.is_ended else _warnings(row, policy, key, held.get(row.id, {})),
                [] if key.state.is_ended else scans.field_names(r for r in unscanned if r.policy == row.name),
                passing[row.id],
            )
        )
    return statuses


def read_key_status(cluster: StoreCluster, row: PolicyRow) -> KeyStatus:
    manifest = manifest_of(row)
    stores = cluster.fragment_states(manifest)
    fate = KeyState.ALIVE
    if not row.state.is_ended and FragmentState.DESTROYED in stores.values():
        fate = key_state_from_receipts(manifest, cluster.fetch_receipts(manifest).results.values())
    shown = {KeyState.DESTROYED: PolicyState.DESTROYED, KeyState.ORDERED: PolicyState.REVOKING}
    return KeyStatus(shown.get(fate) or lifecycle.state_at(row, schedules.clock()), manifest, stores, fate)


def _warnings(
    row: PolicyRow, policy: Policy, key: KeyStatus, held: Mapping[str, DestructionSchedule]
) -> list[str]:
    found = placement.placement_warnings(key.manifest)
    wanted = policy.key
    if (wanted.algorithm, wanted.fragments.k, wanted.fragments.n) != (key.manifest.algorithm, key.k, key.n):
        found.append(f"The key gets its new settings ({wanted}) at the next `cpod rotate`.")
    if key.key_state is KeyState.RETIRED:
        found.append("The catalog is older than a rotation, which retired this key. Restore a newer backup.")
    elif (due := ScheduleDates.from_schedule(row.term).destroy_at) and due <= schedules.clock():
        found.append(
            "By this machine's clock the date of destruction has passed, but too few stores have acted. "
            f"Check the clocks and the stores, or run `cpod revoke {row.name} --now`."
        )
    elif FragmentState.DESTROYED in key.stores.values():
        found.append("A store destroyed its fragment by an old date or a wrong clock. Run `cpod rotate`.")
    text = row.next_term or row.term
    own = DestructionSchedule.from_json(text) if text else None
    if any(own is None or term.sequence > own.sequence for term in held.values()):
        found.append("The stores have newer dates than the catalog. Run `cpod upkeep`.")
    elif row.next_term:
        found.append(
            "Too few stores know that destruction was put off, so its date stands. Run `cpod upkeep`."
        )
    elif (
        own
        and row.settled != row.store_task
        and (untold := [id_ for id_ in key.stores if held.get(id_) != own])
    ):
        found.append(f"The dates are not confirmed by {', '.join(untold)}. Run `cpod upkeep`.")
    return found
