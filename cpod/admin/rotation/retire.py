"""The last step of a rotation: destroying the keys that the new one replaces, and logging who was erased.

Nothing is ordered destroyed until the new key is known to work and to open every key page, the stores have
its keyring, operators have approved, and any recovery kit has been sent. If older backups will not survive, a
new one is made first.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalNeeded, ApprovalQueue
from cpod.admin.approvals.rotation_orders import list_undestroyed
from cpod.admin.backup import archive
from cpod.admin.context import AdminContext
from cpod.admin.keyrings import adopt, publish
from cpod.admin.lifecycle.destruction import (
    KeyDestruction,
    destroy_generations,
    wait_for_leases,
)
from cpod.admin.lifecycle.orders import PreparedOrder, issue_order, prepare_order
from cpod.admin.lifecycle.outstanding import confirm_generations, list_strays
from cpod.admin.offsite import kits
from cpod.admin.rotation.erasure_log import log_erasures
from cpod.admin.rotation.result import RotationResult
from cpod.audit.receipts import find_span_starts
from cpod.catalog import erasures, keyrings, rotation_rows, rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.keyrings import PageRow
from cpod.catalog.policies import get_policy
from cpod.catalog.rotation_rows import PAGES_PER_COMMIT
from cpod.catalog.rotations import Rotation, RotationPhase
from cpod.errors import CpodError, Unavailable
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod.stores.keyrings import KeyringDelivery, quorum_of
from cpod_keystore.protocol.formats import KeyringHeader, Manifest, Order
from cpod_keystore.protocol.store import StoreErrorCode

_MAX_ROUNDS = 3

BackUp = Callable[[AdminContext, Manifest], Path]


def has_pending_erasures(db: Connection, policy_id: str, after: int = 0) -> bool:
    """Whether a rotation would make any record's erasure final, of those recorded after this epoch."""
    return erasures.has_records_after(db, policy_id, max(after, rotations.last_rotated_epoch(db, policy_id)))


def with_strays(context: AdminContext, rotation: Rotation, outstanding: Sequence[Manifest]) -> Rotation:
    """The rotation, with any keys that the stores have beside the outstanding ones as its `strays`."""
    found = (key.to_json() for key in list_strays(context, outstanding, all_with_n=outstanding[-1].n))
    return rotation._replace(strays="\n".join(dict.fromkeys([*rotation.strays.splitlines(), *found])))


def retire_old_keys(
    context: AdminContext,
    rotation: Rotation,
    old: Sequence[Manifest],
    new: Manifest,
    check_new_key: Callable[[], None],
    *,
    back_up: BackUp | None,
) -> RotationResult:
    """Destroys the `old` generations, which are the outstanding ones, and any other key at the stores.

    Call it once no proxy uses an old generation. `check_new_key` must raise unless the new key can be used.
    `back_up` gives the result's backup, unless older backups will die and a new one must be made.
    """
    for _ in range(_MAX_ROUNDS):
        result = _destroy_other_keys(context, rotation, old, new, check_new_key, back_up=back_up)
        if result.error:
            break
        # Another copy of the catalog may have begun a rotation of its own from the old key, while it lasted.
        listed = with_strays(context, rotation, [*old, new])
        if listed == rotation:
            erased = log_erasures(PacedCatalog(context.catalog), context.cluster, rotation, old, new)
            result = replace(result, erased=erased)
            with context.catalog.write() as db:
                rotations.set_phase(db, rotation, RotationPhase.DONE)
            break
        with context.catalog.write() as db:
            rotation = rotations.set_phase(db, listed, RotationPhase.SWITCHED)
    else:
        result = replace(result, error="Another copy of the catalog keeps making keys for it. Stop that one.")
    context.sync_log()
    return result


def _destroy_other_keys(
    context: AdminContext,
    rotation: Rotation,
    old: Sequence[Manifest],
    new: Manifest,
    check_new_key: Callable[[], None],
    *,
    back_up: BackUp | None,
) -> RotationResult:
    check_new_key()
    with context.catalog.read() as db:
        pages = keyrings.survey_pages(db, new.policy_id, new.key_id, keyrings.read_listing(db, new.key_id))
        bundle = publish.read_bundle(db, context.cluster, get_policy(db, new.policy))
    if pages.lost:
        raise CpodError(
            f"The new key of policy {new.policy} does not open every key page, so the old was kept."
        )
    # A rotation that the first release began has no keyring.
    delivery = bundle and context.cluster.keyrings.send(bundle)
    if delivery and (error := _delivery_error(delivery, new)):
        return RotationResult(new.policy, new, error=error, is_unpublished=True)
    for_old, for_unrecorded = _prepare_orders(context, rotation, old, new.policy)
    try:
        approval_queue.raise_if_unapproved(each.pending for each in (for_old, for_unrecorded) if each)
    except ApprovalNeeded as needed:
        return RotationResult(new.policy, new, error=" ".join(map(str, needed.waiting)), awaits_approval=True)
    why_backups_die = _why_backups_die(delivery, has_copied_pages=bool(pages.superseded))
    back_up = archive.make_rotation_backup if why_backups_die else back_up
    try:
        backup = back_up(context, new) if back_up else None
    except Unavailable as outage:
        return RotationResult(
            new.policy, new, error=f"The old key was kept until there is a backup. {outage}"
        )
    try:
        kits.require_sent(context.home, new)
    except Unavailable as outage:
        error = f"The old key was kept until the recovery kit has left this machine. {outage}"
        return RotationResult(new.policy, new, error=error)
    check_new_key()

    # The orders are logged only after the backup, because upkeep carries out any order that it finds there.
    with context.catalog.write() as db:
        old_order = issue_order(db, context.cluster, for_old) if for_old else None
        unrecorded_order = for_unrecorded and issue_order(db, context.cluster, for_unrecorded)
        ordered = for_old.manifests if for_old else ()
        # Stores that missed an earlier rotation are asked again.
        asked = [key for key in old if key in ordered or len(find_span_starts(db, key)) < key.n]
    header = delivery.header if delivery else None
    keys = [wait_for_leases(context, key) for key in destroy_generations(context, asked, old_order, header)]
    errors = [f"Generation {key.manifest.generation}: {key.error}" for key in keys if key.error]
    if for_unrecorded and unrecorded_order:
        errors += _destroy_unrecorded_keys(
            context.cluster, for_unrecorded.manifests, unrecorded_order, header
        )
    # The old flat pages tell a retry that it has to renew the backup.
    _prune(PacedCatalog(context.catalog), rotation, old, [] if errors else pages.superseded)
    confirm_generations(context, old)

    notes = [adopt.describe_missing_pages(new.policy, len(pages.missing))] if pages.missing else []
    return RotationResult(
        new.policy,
        new,
        backup=backup,
        unsigned=_stores_without_receipt(keys, rotation.old_key_id),
        error=" ".join(errors) or None,
        is_unprovable=any(key.is_unprovable for key in keys),
        why_backups_die=tuple(why_backups_die),
        notes=tuple(notes),
    )


def _delivery_error(delivery: KeyringDelivery, new: Manifest) -> str | None:
    """Why the old key must stay, if too few stores took the keyring. One of the first release takes none."""
    if len(delivery.answers.results) + len(delivery.outdated_stores) >= quorum_of(new):
        return None
    return (
        f"The old key was kept until {quorum_of(new)} stores have the keyring. {delivery.answers.explain()}."
    )


def _why_backups_die(delivery: KeyringDelivery | None, *, has_copied_pages: bool) -> list[str]:
    """A sentence for each reason why a backup from before the rotation will not open the policy."""
    reasons = []
    if has_copied_pages or delivery is None:
        reasons.append(
            "It had flat key pages, from the first release or for `keys_per_wrap: 1`, which die "
            "with their key."
        )
    if delivery and delivery.outdated_stores:
        reasons.append(f"Upgrade {', '.join(sorted(delivery.outdated_stores))}, which cannot keep keyrings.")
    return reasons


def _prune(
    catalog: PacedCatalog, rotation: Rotation, old: Sequence[Manifest], pages: Sequence[PageRow]
) -> None:
    """Removes the rows that only the old generations could use."""
    rotation_rows.prune_generations(catalog, rotation, [manifest.key_id for manifest in old])
    for start in range(0, len(pages), PAGES_PER_COMMIT):
        with catalog.write() as db:
            keyrings.remove_pages(db, pages[start : start + PAGES_PER_COMMIT])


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


def _destroy_unrecorded_keys(
    cluster: StoreCluster, keys: Sequence[Manifest], order: Order, successor: KeyringHeader | None
) -> list[str]:
    """Sends the order to the keys' stores, and returns an error for each key that may have survived."""
    errors = []
    for key in keys:
        # A store that never got its fragment signs no receipt, but it will not take the fragment any more.
        answers = cluster.destroy(key, order, successor)
        if len(answers.results) + len(answers.failed_with(StoreErrorCode.NO_FRAGMENT)) < key.receipts_needed:
            errors.append(f"Key {key.key_id[:16]}, left by an interrupted rotation, still has its fragments.")
    return errors


def _stores_without_receipt(keys: Sequence[KeyDestruction], key_id: str) -> tuple[str, ...]:
    return tuple(sorted({store for key in keys if key.manifest.key_id == key_id for store in key.failures}))


def _count_fragments_left(cluster: StoreCluster, key: Manifest) -> int:
    """How many stores have, or may have, a fragment of an unrecorded key.

    Receipts cannot tell, because such a key may never have reached some of its stores.
    """
    return sum(
        state in (FragmentState.PRESENT, FragmentState.UNREACHABLE)
        for state in cluster.fragment_states(key).values()
    )
