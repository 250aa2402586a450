"""The last step of a rotation: destroying what the new generation replaces, and logging who was erased."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalNeeded, ApprovalQueue
from cpod.admin.backup import archive
from cpod.admin.context import AdminContext
from cpod.admin.lifecycle import orders
from cpod.admin.lifecycle.destruction import (
    destroy_generations,
    forward_receipts,
    logged_receipts,
    wait_for_leases,
)
from cpod.audit import log as audit_log
from cpod.catalog import erasures as erased
from cpod.catalog import rotation_rows, rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.policies import get_policy
from cpod.catalog.rotations import Rotation, RotationPhase
from cpod.errors import CpodError
from cpod.proof.erasures import MAX_RECORDS, ErasedCount, Erasure, commitment_to_record
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.disk import sync_folder
from cpod_keystore.protocol.formats import LeasesEnded, Manifest
from cpod_keystore.protocol.statements import now


class RetirementResult(NamedTuple):
    erased: int
    backup: Path | None
    unsigned: tuple[str, ...]
    error: str | None
    is_unprovable: bool = False


def has_pending_erasures(db: Connection, policy_id: str, after: int = 0) -> bool:
    return erased.has_records_after(db, policy_id, max(after, rotations.last_rotated_epoch(db, policy_id)))


def retire_old_keys(
    context: AdminContext,
    rotation: Rotation,
    old: Sequence[Manifest],
    new: Manifest,
    check_new_key: Callable[[], None],
) -> RetirementResult:
    """Call once no proxy uses the old generation."""
    check_new_key()
    with context.catalog.read() as db:
        if rotation_rows.uncopied_pages(db, rotation, limit=1):
            raise CpodError(f"A key page of policy {new.policy} has no new copy, so the old key was kept.")
    desk = ApprovalQueue(context)
    strays = [Manifest.from_json(line) for line in rotation.strays.splitlines()]
    strays = [key for key in strays if desk.roster is None or _may_be_held(context.cluster, key)]
    with context.catalog.write() as db:
        row = get_policy(db, new.policy)
        wanted = [key for key in old if len(logged_receipts(db, context.cluster, key)) < key.receipts_needed]
        drafts = {
            are_strays: orders.prepare_order(
                db, context.cluster, desk, row, "rotation", keys, unrecorded=are_strays
            )
            for are_strays, keys in ((False, wanted), (True, strays))
            if keys
        }
    try:
        approval_queue.raise_if_unapproved(drafted.pending for drafted in drafts.values())
    except ApprovalNeeded as needed:
        return RetirementResult(0, None, (), " ".join(map(str, needed.waiting)))
    rotation_rows.prune(PacedCatalog(context.catalog), [manifest.key_id for manifest in old])
    backup = _backup(context, new)
    check_new_key()
    # Not before the backup: upkeep carries out any order that it finds in the log.
    with context.catalog.write() as db:
        issued = {
            are_strays: orders.issue_order(db, context.cluster, drafted)
            for are_strays, drafted in drafts.items()
        }
        ended = {
            (said.manifest, said.store) for said in audit_log.entries(db, new.policy_id, LeasesEnded).values()
        }

    keys = destroy_generations(context, wanted, issued[False]) if wanted else []
    # Stores that missed an earlier rotation are asked again.
    for key in old:
        if key not in wanted and any((key.digest(), place.store) not in ended for place in key.placements):
            keys.append(wait_for_leases(context, forward_receipts(context, key)))
    obstacles = [f"Generation {key.manifest.generation}: {key.error}" for key in keys if key.error]
    for stray in strays:
        context.cluster.destroy(stray, issued[True])
        if _may_be_held(context.cluster, stray) >= stray.k:
            obstacles.append(
                f"Key {stray.key_id[:16]}, left by an interrupted rotation, still has its fragments."
            )
    count = 0
    if not obstacles:
        count = _log_erasures(PacedCatalog(context.catalog), context.cluster, rotation, old, new)
        with context.catalog.write() as db:
            rotations.set_phase(db, rotation, RotationPhase.DONE)
    context.sync_log()
    unsigned = {store for key in keys if key.manifest.key_id == rotation.old_key_id for store in key.failures}
    is_beyond_proof = any(key.is_unprovable for key in keys)
    return RetirementResult(
        count, backup, tuple(sorted(unsigned)), " ".join(obstacles) or None, is_beyond_proof
    )


def _backup(context: AdminContext, new: Manifest) -> Path:
    """A rotation that has to be tried again replaces its own backup, so retries cannot fill the disk."""
    file = archive.rotation_backup_path(context.home, new)
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = file.with_name(f".{file.name}")
    draft.unlink(missing_ok=True)
    archive.make_backup(context, draft).replace(file)
    sync_folder(file.parent)
    return file


def _may_be_held(cluster: StoreCluster, stray: Manifest) -> int:
    """A stray may never have reached some stores, so receipts cannot tell."""
    return sum(
        holding in (FragmentState.PRESENT, FragmentState.UNREACHABLE)
        for holding in cluster.fragment_states(stray).values()
    )


def _log_erasures(
    catalog: PacedCatalog, cluster: StoreCluster, rotation: Rotation, old: Sequence[Manifest], new: Manifest
) -> int:
    """Returns the number of records. They are fixed, so a second run adds what the first left out."""
    retired, successor = tuple(manifest.digest() for manifest in old), new.digest()
    count = 0
    with catalog.read() as reading:
        statements = audit_log.entries(reading, new.policy_id, Erasure).values()
        logged = {said.commitments[0] for said in statements if said.successor == successor}
        del statements
        settled = rotations.last_rotated_epoch(reading, new.policy_id)
        for rows in erased.records_between(reading, new.policy_id, settled, rotation.epoch, MAX_RECORDS):
            count += len(rows)
            commitments = tuple(sorted(commitment_to_record(row.record_id, row.salt) for row in rows))
            if commitments[0] in logged:
                continue
            counts = sorted(Counter(row.object for row in rows).items())
            statement = Erasure(
                policy_id=new.policy_id,
                policy=new.policy,
                retired=retired,
                successor=successor,
                counts=tuple(ErasedCount(object=name, records=number) for name, number in counts),
                commitments=commitments,
                completed_at=now(),
            )
            with catalog.write() as db:
                audit_log.append(db, new.policy_id, cluster.identity.sign(statement))
    return count
