"""The last step of a rotation: destroying the keys that the new one replaces, and logging who was erased.

Nothing is ordered destroyed until the new key is known to work, every key page has its copy, operators have
approved, and a backup under the new key exists.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalNeeded, ApprovalQueue
from cpod.admin.approvals.rotation_orders import list_undestroyed
from cpod.admin.backup import archive
from cpod.admin.context import AdminContext
from cpod.admin.erasure_findings import last_request_digest
from cpod.admin.lifecycle.destruction import (
    KeyDestruction,
    destroy_generations,
    forward_receipts,
    wait_for_leases,
)
from cpod.admin.lifecycle.orders import PreparedOrder, issue_order, prepare_order
from cpod.audit import log as audit_log
from cpod.catalog import erasures, rotation_rows, rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.policies import get_policy
from cpod.catalog.rotations import Rotation, RotationPhase
from cpod.errors import CpodError
from cpod.proof.erasures import MAX_RECORDS, ErasedCount, Erasure, commitment_to_record
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.disk import sync_folder
from cpod_keystore.protocol.formats import LeasesEnded, Manifest, Order
from cpod_keystore.protocol.statements import now


class RetirementResult(NamedTuple):
    """The part of a `RotationResult` that the last step decides. The fields mean the same."""

    erased: int = 0
    backup: Path | None = None
    unsigned: tuple[str, ...] = ()
    error: str | None = None
    is_unprovable: bool = False


def has_pending_erasures(db: Connection, policy_id: str, after: int = 0) -> bool:
    """Whether a rotation would make any record's erasure final, of those recorded after this epoch."""
    return erasures.has_records_after(db, policy_id, max(after, rotations.last_rotated_epoch(db, policy_id)))


def retire_old_keys(
    context: AdminContext,
    rotation: Rotation,
    old: Sequence[Manifest],
    new: Manifest,
    check_new_key: Callable[[], None],
) -> RetirementResult:
    """Destroys every generation before `new`, and any key that a crashed rotation left at the stores.

    Call it once no proxy uses an old generation. `check_new_key` must raise unless the new key can be used.
    """
    check_new_key()
    _check_all_pages_copied(context, rotation, new.policy)
    for_old, for_unrecorded = _prepare_orders(context, rotation, old, new.policy)
    try:
        approval_queue.raise_if_unapproved(each.pending for each in (for_old, for_unrecorded) if each)
    except ApprovalNeeded as needed:
        return RetirementResult(error=" ".join(map(str, needed.waiting)))
    rotation_rows.prune_generations(PacedCatalog(context.catalog), [manifest.key_id for manifest in old])
    backup = _make_rotation_backup(context, new)
    check_new_key()

    # The orders are logged only after the backup, because upkeep carries out any order that it finds there.
    with context.catalog.write() as db:
        old_order = for_old and issue_order(db, context.cluster, for_old)
        unrecorded_order = for_unrecorded and issue_order(db, context.cluster, for_unrecorded)
        unconfirmed = _list_unconfirmed(db, new.policy_id, old)
    ordered = for_old.manifests if for_old else ()
    keys = destroy_generations(context, ordered, old_order) if old_order else []
    # Stores that missed an earlier rotation are asked again.
    keys += [
        wait_for_leases(context, forward_receipts(context, key)) for key in unconfirmed if key not in ordered
    ]
    errors = [f"Generation {key.manifest.generation}: {key.error}" for key in keys if key.error]
    if for_unrecorded and unrecorded_order:
        errors += _destroy_unrecorded_keys(context.cluster, for_unrecorded.manifests, unrecorded_order)

    erased = 0
    if not errors:
        erased = _log_erasures(PacedCatalog(context.catalog), context.cluster, rotation, old, new)
        with context.catalog.write() as db:
            rotations.set_phase(db, rotation, RotationPhase.DONE)
    context.sync_log()
    return RetirementResult(
        erased=erased,
        backup=backup,
        unsigned=_stores_without_receipt(keys, rotation.old_key_id),
        error=" ".join(errors) or None,
        is_unprovable=any(key.is_unprovable for key in keys),
    )


def _check_all_pages_copied(context: AdminContext, rotation: Rotation, name: str) -> None:
    with context.catalog.read() as db:
        if rotation_rows.uncopied_pages(db, rotation, limit=1):
            raise CpodError(f"A key page of policy {name} has no new copy, so the old key was kept.")


def _prepare_orders(
    context: AdminContext, rotation: Rotation, old: Sequence[Manifest], name: str
) -> tuple[PreparedOrder | None, PreparedOrder | None]:
    """One order for the old generations that are not destroyed yet, and one for the unrecorded keys.

    Either is None if there is no such key.
    """
    cluster, queue = context.cluster, ApprovalQueue(context)
    unrecorded = [Manifest.from_json(line) for line in rotation.strays.splitlines()]
    if queue.roster:  # Operators are asked only if there may be something left to destroy.
        unrecorded = [key for key in unrecorded if _count_fragments_left(cluster, key)]
    for_old = for_unrecorded = None
    with context.catalog.write() as db:
        row = get_policy(db, name)
        if alive := list_undestroyed(db, cluster, row.id, old):
            for_old = prepare_order(db, cluster, queue, row, "rotation", alive)
        if unrecorded:
            for_unrecorded = prepare_order(db, cluster, queue, row, "rotation", unrecorded, unrecorded=True)
    return for_old, for_unrecorded


def _list_unconfirmed(db: Connection, policy_id: str, keys: Sequence[Manifest]) -> list[Manifest]:
    """Those of the keys for which some store has not yet signed that no lease remains."""
    signed = {(each.manifest, each.store) for each in audit_log.entries(db, policy_id, LeasesEnded).values()}
    return [key for key in keys if any((key.digest(), place.store) not in signed for place in key.placements)]


def _destroy_unrecorded_keys(cluster: StoreCluster, keys: Sequence[Manifest], order: Order) -> list[str]:
    """Sends the order to the keys' stores, and returns an error for each key that may have survived."""
    errors = []
    for key in keys:
        cluster.destroy(key, order)
        if _count_fragments_left(cluster, key) >= key.k:
            errors.append(f"Key {key.key_id[:16]}, left by an interrupted rotation, still has its fragments.")
    return errors


def _stores_without_receipt(keys: Sequence[KeyDestruction], key_id: str) -> tuple[str, ...]:
    return tuple(sorted({store for key in keys if key.manifest.key_id == key_id for store in key.failures}))


def _make_rotation_backup(context: AdminContext, new: Manifest) -> Path:
    """Makes the backup under the new key. A retry replaces it, so retries cannot fill the disk."""
    file = archive.rotation_backup_path(context.home, new)
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    temporary = file.with_name(f".{file.name}")
    temporary.unlink(missing_ok=True)
    archive.make_backup(context, temporary).replace(file)
    sync_folder(file.parent)
    return file


def _count_fragments_left(cluster: StoreCluster, key: Manifest) -> int:
    """How many stores have, or may have, a fragment of an unrecorded key.

    Receipts cannot tell, because such a key may never have reached some of its stores.
    """
    return sum(
        state in (FragmentState.PRESENT, FragmentState.UNREACHABLE)
        for state in cluster.fragment_states(key).values()
    )


def _log_erasures(
    catalog: PacedCatalog, cluster: StoreCluster, rotation: Rotation, old: Sequence[Manifest], new: Manifest
) -> int:
    """Logs `Erasure` statements for the records that the rotation left out, and returns how many those are.

    The rotation's epoch fixes the records and their batches. So a second run can tell a batch that is logged
    already by its first commitment, and adds only the others.
    """
    retired, successor = tuple(manifest.digest() for manifest in old), new.digest()
    count = 0
    with catalog.read() as reading:
        statements = audit_log.entries(reading, new.policy_id, Erasure).values()
        logged = {statement.commitments[0] for statement in statements if statement.successor == successor}
        del statements  # They can be large.
        last_epoch = rotations.last_rotated_epoch(reading, new.policy_id)
        last_request = last_request_digest(reading, new.policy_id)
        for rows in erasures.records_between(reading, new.policy_id, last_epoch, rotation.epoch, MAX_RECORDS):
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
                last_request=last_request,
                completed_at=now(),
            )
            with catalog.write() as db:
                audit_log.append(db, new.policy_id, cluster.identity.sign(statement))
    return count
