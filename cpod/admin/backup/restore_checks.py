"""What a restored catalog lacks, going by the stores and by the catalog that it is to replace."""

from dataclasses import dataclass, field

from sqlalchemy import Connection

from cpod.admin.generations import list_generations
from cpod.auth import client_tokens
from cpod.catalog import epochs, events
from cpod.catalog.carry_over import carry_epoch_and_org, carry_erasures, count_missing_rows
from cpod.catalog.policies import PolicyRow, PolicyState, list_policies, update_policy
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.protocol.formats import Manifest

_LOSSES = {
    "pages": "Key pages made since the backup: {}. The values sealed under them would be unreadable.",
    "held_tokens": "Values of short fields written since the backup: {}. They would be unreadable.",
    "bindings": "Keys tied to a record since the backup: {}. `cpod erase` would not find them.",
    "index_entries": "Search entries made since the backup: {}. Searches would miss those values.",
}


@dataclass(slots=True)
class RestoreFindings:
    killed: list[str] = field(default_factory=list)  # Policies whose key in the backup a rotation destroyed.
    losses: list[str] = field(default_factory=list)  # Any of these stops a restore that is not forced.
    notes: list[str] = field(default_factory=list)


def compare_with_stores(restored: Connection, cluster: StoreCluster, found: RestoreFindings) -> None:
    policies = [policy for policy in list_policies(restored) if not policy.state.is_ended]
    placed = cluster.placed_manifests([policy.id for policy in policies])
    for policy in policies:
        known = list_generations(restored, cluster, policy)
        newer = [m for m in placed if m.policy_id == policy.id and m.generation > known[-1].generation]
        current = next(manifest for manifest in known if manifest.key_id == policy.key_id)
        _judge_key(cluster, current, bool(newer), found)
    witnessed = max(map(len, cluster.witnessed_logs().results.values()), default=0)
    if (later := witnessed - events.count(restored)) > 0:
        found.notes.append(f"Log entries made since the backup: {later}. Proofs will disclose the gap.")


def _judge_key(cluster: StoreCluster, key: Manifest, has_successor: bool, found: RestoreFindings) -> None:
    receipts = list(cluster.fetch_receipts(key).results.values())
    if len(receipts) >= key.receipts_needed:
        if any(receipt.order.reason == "rotation" for receipt in receipts):
            found.killed.append(key.policy)
            found.losses.append(
                f"A rotation has killed this backup for policy {key.policy}: its key (generation "
                f"{key.generation}) is destroyed, so none of its values would open. Use a later backup."
            )
        else:
            found.notes.append(f"Policy {key.policy} has been destroyed since, and stays so.")
    elif (holding := list(cluster.fragment_states(key).values()).count(FragmentState.PRESENT)) < key.k:
        found.losses.append(
            f"The key of policy {key.policy} may be gone: it needs {key.k} fragments, and {holding} are "
            "within reach. Bring the stores back to find out."
        )
    elif has_successor:
        found.losses.append(f"The stores hold a newer key of policy {key.policy}, which the backup lacks.")


def carry_over(live: Connection, restored: Connection, found: RestoreFindings) -> None:
    """Repeats in `restored` whatever has closed data since the backup, and counts what cannot be carried."""
    carry_epoch_and_org(live, restored)
    earlier = {policy.id: policy for policy in list_policies(restored)}
    for policy in list_policies(live):
        _carry_policy(restored, earlier.get(policy.id), policy, found)
    if count := carry_erasures(live, restored):
        found.notes.append(f"Records erased since the backup: {count}. They stay erased.")
    client_tokens.copy_to_restored(live, restored)
    epochs.publish_epoch(restored)
    missing = count_missing_rows(live, restored)._asdict()
    found.losses += [_LOSSES[kind].format(count) for kind, count in missing.items() if count]


def _carry_policy(
    restored: Connection, then: PolicyRow | None, now: PolicyRow, found: RestoreFindings
) -> None:
    if then is None:
        found.losses.append(
            f"Policy {now.name} is not in the backup. Its values would be unreadable, and its fields would "
            "go to Salesforce in the clear until it is applied again."
        )
        return
    if then.document != now.document:
        found.losses.append(
            f"Policy {now.name} has changed since the backup. Fields added since would go to Salesforce in "
            "the clear until it is applied again."
        )
    if (
        now.state is PolicyState.ACTIVE
        or then.state.is_ended
        or (then.state, then.on_hold) == (now.state, now.on_hold)
    ):
        return
    if now.state.is_ended:
        # A row is no authority to destroy a key. Only the stores' receipts can show that it is gone.
        update_policy(restored, now.id, state=PolicyState.SUSPENDED, on_hold=True)
        found.notes.append(f"Policy {now.name} was revoked since. It is closed; revoke it again for a proof.")
    else:
        lifecycle = {"state": now.state, "on_hold": now.on_hold, "term": now.term, "next_term": now.next_term}
        update_policy(restored, now.id, **lifecycle, settled=None)
        found.notes.append(f"Policy {now.name} stays {now.state}.")
