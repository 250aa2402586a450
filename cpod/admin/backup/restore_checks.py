"""What a restored catalog lacks, going by the stores and by the catalog that it is to replace."""

from contextlib import suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.generations import list_outstanding
from cpod.admin.keyrings import adopt
from cpod.admin.keyrings.adopt import Successor
from cpod.admin.keyrings.shortage import find_shortage
from cpod.admin.lifecycle.key_state import has_ended
from cpod.admin.policy_rows import list_live_policies
from cpod.auth import client_tokens
from cpod.catalog import Catalog, backups, epochs, events, keyrings, rewrite_journal
from cpod.catalog.carry_over import (
    carry_epoch_and_org,
    carry_erasures,
    carry_key_knowledge,
    count_missing_rows,
)
from cpod.catalog.policies import PolicyRow, PolicyState, get_policy, list_policies, update_policy
from cpod.errors import Unavailable
from cpod.state import lost_policies
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod.stores.keyrings import KnownKeyrings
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

    killed: list[str] = field(default_factory=list)  # Policies of which nothing in the backup can be opened.
    losses: list[str] = field(default_factory=list)  # Any of these stops a restore that is not forced.
    notes: list[str] = field(default_factory=list)
    lost_policies: str | None = None  # Why proxies would refuse values, and the remedy. It is a note too.
    may_be_outage: bool = False  # One of the losses is a key whose stores did not answer.

    @property
    def advice(self) -> str:
        """What to do about the losses."""
        if self.may_be_outage:
            return "Too few stores answered. Try again when they do."
        return "To go on in spite of these losses, add --force."


def adopt_keyrings(restored: AdminContext, findings: RestoreFindings) -> None:
    """Brings each policy of the backup up to the stores' newest keyring, and reports what that leaves out."""
    with restored.catalog.read() as db:
        policies = list_live_policies(db)
    known = restored.cluster.keyrings.list_known([policy.id for policy in policies])
    for policy in policies:
        if _adopt_keyring(restored, policy, known[policy.id], findings):
            adopt.finish_adoptions(restored, [policy.name])
        with restored.catalog.read() as db:
            if missing := keyrings.count_missing_pages(db, get_policy(db, policy.name).key_id):
                findings.notes.append(adopt.describe_missing_pages(policy.name, missing))


def _adopt_keyring(
    restored: AdminContext, policy: PolicyRow, known: KnownKeyrings, findings: RestoreFindings
) -> bool:
    is_gone = bool(adopt.list_behind(restored, [policy], {policy.id: known}))
    with restored.catalog.write() as db:
        successor = adopt.find_successor(db, restored.cluster, policy, known, is_own_key_gone=is_gone)
        if successor is None or not is_worth_adopting(successor, is_own_key_gone=is_gone):
            return False
        adopt.adopt(db, restored.cluster, policy, successor)
    if lost := {row.id for row in successor.pages.lost}:
        findings.losses.append(
            f"Key pages of policy {policy.name} that died with the backup's key: {len(lost)}. The values "
            "encrypted under them would be unreadable. Try another backup."
        )
    findings.notes.append(
        f"Policy {policy.name} takes generation {successor.manifest.generation} of its key from the stores. "
        "Records erased up to then stay erased."
    )
    return True


def is_worth_adopting(successor: Successor, *, is_own_key_gone: bool) -> bool:
    """Whether a keyring opens all of the backup's pages, or some that are otherwise all lost. No I/O."""
    return not successor.pages.lost or (is_own_key_gone and successor.pages.opened > 0)


def compare_with_stores(restored: Connection, cluster: StoreCluster, findings: RestoreFindings) -> None:
    """Adds to the findings what the stores know of the backup's keys and of its audit log."""
    policies = list_live_policies(restored)
    at_stores = cluster.keyrings.list_known([policy.id for policy in policies])
    for policy in policies:
        known = list_outstanding(restored, cluster, policy)
        has_successor = adopt.has_other_keyring(restored, policy, at_stores[policy.id])
        current = next(manifest for manifest in known if manifest.key_id == policy.key_id)
        if has_ended(cluster, policy) and adopt.is_key_gone(cluster, current):
            findings.notes.append(f"Policy {policy.name} has been destroyed since, and stays so.")
        elif has_successor and (
            shortage := adopt.find_successors_shortage(cluster, policy, at_stores[policy.id])
        ):
            findings.losses.append(adopt.describe_successors_shortage(shortage))
            if shortage.may_be_outage:
                findings.may_be_outage = True
            elif adopt.is_key_gone(cluster, current):
                findings.killed.append(policy.name)
        else:
            _check_key(cluster, current, has_successor, findings)
    witnessed = max((state.size for state in cluster.logs.read_states().results.values()), default=0)
    if (later := witnessed - events.count_events(restored)) > 0:
        findings.notes.append(f"Log entries made since the backup: {later}. Proofs will disclose the gap.")


def check_policies(restored: Catalog, cluster: StoreCluster, findings: RestoreFindings) -> None:
    """Adds to the findings any protection that the stores have witnessed and the catalog lacks."""
    with suppress(Unavailable):
        if lost := lost_policies.ask_stores(restored, cluster).find_lost():
            findings.lost_policies = lost.explain()
            findings.notes.append(findings.lost_policies)


def _check_key(cluster: StoreCluster, key: Manifest, has_successor: bool, findings: RestoreFindings) -> None:
    """Reports if the key that a policy has in the backup is destroyed, out of reach or replaced."""
    by_store, outages = cluster.inspect_fragments(key, is_patient=True)
    states, receipts = list(by_store.values()), cluster.fetch_receipts(key).results
    why = "".join(f" A store is out of reach: {reason}." for reason in outages)
    if len(receipts) >= key.receipts_needed:
        findings.killed.append(key.policy)
        findings.losses.append(
            f"A rotation has destroyed the backup's key of policy {key.policy} (generation "
            f"{key.generation}), and no keyring within reach opens its pages, so none of its values could "
            f"be decrypted. Check the stores and try again, or use a later backup.{why}"
        )
    elif states.count(FragmentState.DESTROYING) + len(receipts) >= key.receipts_needed:
        findings.losses.append(
            f"The key of policy {key.policy} is destroyed or withheld, and its stores lack the receipts. "
            f"If you had revoked it, go on and repeat `cpod revoke {key.policy} --now`. If it was rotated or "
            "its date was put off, look for a newer recovery kit."
        )
    elif shortage := find_shortage(cluster, key, by_store, outages):
        verdict = "is out of reach" if shortage.may_be_outage else "may be gone"
        findings.losses.append(f"The key of policy {key.policy} {verdict}: {shortage}")
        findings.may_be_outage |= shortage.may_be_outage
    elif has_successor:
        findings.losses.append(f"The stores hold a newer key of policy {key.policy}, which the backup lacks.")


def carry_over(live: Connection, restored: Connection, backup_epoch: int, findings: RestoreFindings) -> None:
    """Repeats in `restored` whatever has hidden values since the backup, and reports what would be lost."""
    carry_epoch_and_org(live, restored)
    in_backup = {policy.id: policy for policy in list_policies(restored)}
    for policy in list_policies(live):
        _carry_policy(restored, in_backup.get(policy.id), policy, findings)
    if count := carry_erasures(live, restored, backup_epoch):
        findings.notes.append(f"Records erased since the backup: {count}. They stay erased.")
    carry_key_knowledge(live, restored, backup_epoch)
    rewrite_journal.copy_journal(live, restored)
    client_tokens.copy_to_restored(live, restored)
    epochs.publish_epoch(restored)
    missing = count_missing_rows(live, restored)._asdict()
    findings.losses += [_LOSSES[kind].format(count) for kind, count in missing.items() if count]
    if not findings.losses:
        backups.add_backups(restored, backups.list_backups(live), backups.BackupState.SUPERSEDED)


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
            f"Policy {live.name} is not in the backup. Its values would be unreadable, and proxies would "
            "refuse values until it is applied again."
        )
        return
    if in_backup.document != live.document:
        findings.losses.append(
            f"Policy {live.name} has changed since the backup. Apply it again. If it has gained protection, "
            "proxies refuse values until then."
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
