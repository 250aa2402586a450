"""What a restored catalog lacks, going by the stores and by the catalog that it is to replace."""

from dataclasses import dataclass, field

from sqlalchemy import Connection

from cpod.admin.generations import list_generations
from cpod.admin.policy_rows import list_live_policies
from cpod.auth import client_tokens
from cpod.catalog import epochs, events, rewrite_journal
from cpod.catalog.carry_over import (
    carry_epoch_and_org,
    carry_erasures,
    carry_key_knowledge,
    count_missing_rows,
)
from cpod.catalog.policies import PolicyRow, PolicyState, list_policies, update_policy
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.protocol.formats import Manifest

_LOSSES = {
    "pages": "Key pages made since the backup: {}. The values encrypted under them would be unreadable.",
    "held_tokens": "Values of short fields written since the backup: {}. They would be unreadable.",
    "bindings": "Keys tied to a record since the backup: {}. `cpod erase` would not find them.",
    "index_entries": "Search entries made since the backup: {}. Searches would miss those values.",
}


@dataclass(slots=True)
class RestoreFindings:
    """What restoring a backup would lose, and what else the administrator should know, in sentences."""

    killed: list[str] = field(default_factory=list)  # Policies whose key in the backup a rotation destroyed.
    losses: list[str] = field(default_factory=list)  # Any of these stops a restore that is not forced.
    notes: list[str] = field(default_factory=list)


def compare_with_stores(restored: Connection, cluster: StoreCluster, findings: RestoreFindings) -> None:
    """Adds to the findings what the stores know of the backup's keys and of its audit log."""
    policies = list_live_policies(restored)
    placed = cluster.placed_manifests([policy.id for policy in policies])
    for policy in policies:
        known = list_generations(restored, cluster, policy)
        at_stores = [key for key in placed if key.policy_id == policy.id]
        has_successor = any(key.generation > known[-1].generation for key in at_stores)
        current = next(manifest for manifest in known if manifest.key_id == policy.key_id)
        _check_key(cluster, current, has_successor, findings)
    witnessed = max(map(len, cluster.witnessed_logs().results.values()), default=0)
    if (later := witnessed - events.count_events(restored)) > 0:
        findings.notes.append(f"Log entries made since the backup: {later}. Proofs will disclose the gap.")


def _check_key(cluster: StoreCluster, key: Manifest, has_successor: bool, findings: RestoreFindings) -> None:
    """Reports if the key that a policy has in the backup is destroyed, out of reach or replaced."""
    receipts = list(cluster.fetch_receipts(key).results.values())
    if len(receipts) >= key.receipts_needed:
        if any(receipt.order.reason == "rotation" for receipt in receipts):
            findings.killed.append(key.policy)
            findings.losses.append(
                f"A rotation has made this backup useless for policy {key.policy}: its key (generation "
                f"{key.generation}) is destroyed, so none of its values could be decrypted. "
                "Use a later backup."
            )
        else:
            findings.notes.append(f"Policy {key.policy} has been destroyed since, and stays so.")
    elif (present := list(cluster.fragment_states(key).values()).count(FragmentState.PRESENT)) < key.k:
        findings.losses.append(
            f"The key of policy {key.policy} may be gone: it needs {key.k} fragments, and {present} are "
            "within reach. Bring the stores back to find out."
        )
    elif has_successor:
        findings.losses.append(f"The stores hold a newer key of policy {key.policy}, which the backup lacks.")


def carry_over(live: Connection, restored: Connection, findings: RestoreFindings) -> None:
    """Repeats in `restored` whatever has hidden values since the backup, and reports what would be lost."""
    backup_epoch = epochs.current_epoch(restored)
    carry_epoch_and_org(live, restored)
    in_backup = {policy.id: policy for policy in list_policies(restored)}
    for policy in list_policies(live):
        _carry_policy(restored, in_backup.get(policy.id), policy, findings)
    if count := carry_erasures(live, restored):
        findings.notes.append(f"Records erased since the backup: {count}. They stay erased.")
    carry_key_knowledge(live, restored, backup_epoch)
    rewrite_journal.copy_journal(live, restored)
    client_tokens.copy_to_restored(live, restored)
    epochs.publish_epoch(restored)
    missing = count_missing_rows(live, restored)._asdict()
    findings.losses += [_LOSSES[kind].format(count) for kind, count in missing.items() if count]


def must_carry_state(in_backup: PolicyRow, live: PolicyRow) -> bool:
    """Whether the live catalog hides a policy's values in a way that the backup does not. No I/O."""
    if live.state is PolicyState.ACTIVE or in_backup.state.is_ended:
        return False
    return (in_backup.state, in_backup.is_suspended) != (live.state, live.is_suspended)


def _carry_policy(
    restored: Connection, in_backup: PolicyRow | None, live: PolicyRow, findings: RestoreFindings
) -> None:
    if in_backup is None:
        findings.losses.append(
            f"Policy {live.name} is not in the backup. Its values would be unreadable, and its fields would "
            "go to Salesforce in the clear until it is applied again."
        )
        return
    if in_backup.document != live.document:
        findings.losses.append(
            f"Policy {live.name} has changed since the backup. Fields added since would go to Salesforce in "
            "the clear until it is applied again."
        )
    if not must_carry_state(in_backup, live):
        return
    if live.state.is_ended:
        # Upkeep would destroy the key of a policy marked as ended, and an unsigned row must not cause that.
        update_policy(restored, live.id, state=PolicyState.SUSPENDED, on_hold=True)
        findings.notes.append(
            f"Policy {live.name} was revoked since. It is closed; revoke it again for a proof."
        )
    else:
        update_policy(
            restored,
            live.id,
            state=live.state,
            on_hold=live.is_suspended,
            term=live.schedule,
            next_term=live.next_schedule,
            settled=None,
        )
        findings.notes.append(f"Policy {live.name} stays {live.state}.")
