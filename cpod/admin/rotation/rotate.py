"""Rotation: move a policy to a new KEK, without its erased data keys, and destroy the old one.

    step     what it does                                                          proxies use
    begin    makes the new key in memory, and fixes which erasures are included    the old key
    copy     relabels the search index and copies any flat pages                   the old key
    place    gives the stores the new key's fragments                              the old key
    switch   one commit: logs the new key, stores its keyring and puts it to use   the new key
    retire   gives the stores the keyring, destroys the old key, logs the erasures the new key

Nothing is destroyed before the last step, which any process can repeat. A rotation that is cut short before
its switch is abandoned, so that no KEK ever encrypts a second keyring. docs/spec/key-tree.md has the rules.
"""

import secrets
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.request import Unprotect
from cpod.admin.backup import archive, for_erasure
from cpod.admin.context import AdminContext
from cpod.admin.generations import (
    list_outstanding,
    list_outstanding_up_to,
    place_generation,
    record_generation,
    rotation_lock,
)
from cpod.admin.keyrings import adopt
from cpod.admin.lifecycle import schedules
from cpod.admin.policy_rows import has_wanted_key_settings
from cpod.admin.rotation import retire
from cpod.admin.rotation.obstacles import find_obstacle
from cpod.admin.rotation.pages import FlatPageCopier, KeyringBuilder
from cpod.admin.rotation.recipient_transfer import RecipientTransfer, SealRequest
from cpod.admin.rotation.relabel import Relabeller, start_index
from cpod.admin.rotation.result import RotationResult
from cpod.auth import recipients
from cpod.catalog import keyrings, rotation_rows, rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.epochs import current_epoch, publish_epoch, wait_for_proxies
from cpod.catalog.policies import (
    PolicyRow,
    get_policy,
    remove_generations,
    reserve_key_id,
    reserved_key_ids,
    update_policy,
)
from cpod.catalog.rotations import Rotation, RotationPhase
from cpod.crypto.kek import Kek
from cpod.errors import CpodError, Unavailable
from cpod.policy import Policy
from cpod.runtime.leases import clock
from cpod.state.lifecycle import ScheduleDates
from cpod.state.snapshot import manifest_of
from cpod_keystore.protocol.formats import Manifest

_LOCK_SECONDS = 900  # How long to wait for another process's rotation of the same policy.


def rotate_key(
    context: AdminContext,
    name: str,
    *,
    only_if_due: bool = False,
    is_unattended: bool = False,
    drop_missing_pages: bool = False,
    recipient_key: X25519PrivateKey | None = None,
    seal_request: SealRequest | None = None,
) -> RotationResult:
    """Finishes a rotation that has switched, or else makes one. It includes the erasures pending now.

    With `only_if_due`, a new rotation begins only for an erasure or for a change of recipients, and only if
    there is no obstacle (obstacles.py). Until its switch, a sealed policy's rotation raises NotARecipient
    unless it has a `recipient_key`. With a `seal_request`, a policy that is not sealed yet gets a locked key.
    `drop_missing_pages` gives up the keyring's pages that the catalog lacks.
    """
    with context.catalog.read() as db:
        policy = _live_policy(db, name)
    adopt.adopt_where_needed(context, [policy])
    with rotation_lock(context.catalog, policy.id, _LOCK_SECONDS) as has_lock:
        if not has_lock:
            raise CpodError(f"Another process is still rotating policy {name}. Wait for it, or end it.")
        drop = _approve_dropping_pages(context, name) if drop_missing_pages else None
        rotator = _Rotator(context, name, recipient_key, seal_request, drop)
        return rotator.run(only_if_due=only_if_due, is_unattended=is_unattended)


def needs_new_rotation(
    resumed: RotationResult | None, *, is_due: bool, only_if_due: bool, has_wanted_settings: bool
) -> bool:
    """Whether to begin a rotation. `resumed` is the result of an earlier one that this run took up. No I/O.

    An old key that still lacks receipts holds up no new work, since the next rotation asks for them again.
    """
    if resumed is None:
        return is_due or not only_if_due
    if resumed.awaits_approval:
        return False
    # The resumed rotation counts as the one that was asked for, unless it may never be finished or its key
    # has settings that the policy no longer wants.
    may_never_finish = resumed.is_unprovable or resumed.is_unpublished
    return is_due or (not only_if_due and (may_never_finish or not has_wanted_settings))


class _Rotator:
    """Takes one policy through the steps of a rotation. The caller has the policy's rotation lock."""

    def __init__(
        self,
        context: AdminContext,
        name: str,
        recipient_key: X25519PrivateKey | None,
        seal_request: SealRequest | None,
        drop: Unprotect | None,
    ) -> None:
        self._context, self._name = context, name
        self._drop = drop  # The approved statement, if the rotation is to give up the missing pages.
        self._catalog, self._cluster = context.catalog, context.cluster
        self._paced = PacedCatalog(context.catalog)
        self._leases = _RotationLeases(context, recipient_key)
        self._transfer = RecipientTransfer(recipient_key, seal_request)

    def run(self, *, only_if_due: bool, is_unattended: bool) -> RotationResult:
        with self._catalog.read() as db:
            unfinished = rotations.unfinished_rotation(db, _live_policy(db, self._name).id)
        resumed = None
        if unfinished and unfinished.phase == RotationPhase.SWITCHED:
            resumed = self._retire(unfinished, only_if_due=only_if_due, is_unattended=is_unattended)
        with self._catalog.read() as db:
            policy = _live_policy(db, self._name)
            is_due = self._is_due(db, policy, stuck=unfinished if resumed and resumed.error else None)
        if not needs_new_rotation(
            resumed,
            is_due=is_due,
            only_if_due=only_if_due,
            has_wanted_settings=has_wanted_key_settings(policy),
        ):
            return resumed or RotationResult(self._name, manifest_of(policy), is_idle=True)
        if only_if_due:
            known = self._cluster.keyrings.list_known([policy.id])[policy.id]
            with self._catalog.read() as db:
                if obstacle := find_obstacle(db, policy, known, is_unattended=is_unattended):
                    raise CpodError(obstacle)
        listed = self._cluster.identity.trust().stores
        try:
            with self._leases:
                rotation = self._switch_to_new_key()
            result = self._retire(rotation, only_if_due=only_if_due, is_unattended=is_unattended)
        except Unavailable as outage:
            if resumed and resumed.error:
                return replace(resumed, error=f"{resumed.error} The next rotation waits too. {outage}")
            raise
        if made := [store.id for store in self._cluster.identity.trust().stores if store not in listed]:
            note = f"New stores: {', '.join(made)}. Give auditors a new `cpod trust` file."
            result = replace(result, notes=(*result.notes, note))
        return replace(result, erased=resumed.erased + result.erased) if resumed else result

    def _is_due(self, db: Connection, policy: PolicyRow, stuck: Rotation | None) -> bool:
        """Whether there is work for a new rotation, apart from that of one that could not be finished."""
        if stuck:
            has_work = retire.has_pending_erasures(db, policy.id, after=stuck.epoch)
        else:
            # One that is still copying here was cut short, and has to be replaced.
            has_work = retire.has_pending_erasures(db, policy.id) or rotations.is_copying(db, policy.id)
        return has_work or bool(self._drop) or self._transfer.is_due(db, manifest_of(policy))

    def _switch_to_new_key(self) -> Rotation:
        """Takes a new rotation through its begin, copy and switch."""
        # A store that missed an approved schedule must have it before it takes a fragment of the new key.
        schedules.deliver_schedule(self._context, self._name)
        with self._catalog.read() as db:
            policy = _live_policy(db, self._name)
            earlier = list_outstanding(db, self._cluster, policy)
            current = next(key for key in earlier if key.key_id == policy.key_id)
            access_key = self._transfer.next_access_key(db, current)
        settings = Policy.from_json(policy.document).key
        k, n = settings.fragments.k, settings.fragments.n
        self._cluster.require_stores(n)  # So that an outage shows before the copy.
        new = Kek.generate(settings.algorithm)
        new = new.locked_by(access_key.public) if access_key else new
        old = self._leases.acquire(current)
        background = ThreadPoolExecutor(1)
        try:
            builder = KeyringBuilder(self._paced, old, self._leases.renew, background)
            rotation = self._begin(old, new)
            copier = FlatPageCopier(rotation, old, new, stay_flat=settings.keys_per_wrap == 1)
            copier.copy(self._paced, self._leases.renew)
            relabeller = Relabeller(self._paced, rotation, old, new, self._leases.renew)
            relabeller.copy()
            builder.puncture(rotation)
        finally:
            background.shutdown(cancel_futures=True)  # The old key must not be used once its lease ends.

        with self._catalog.read() as db:
            policy = _live_policy(db, self._name)
        manifest = place_generation(self._cluster, policy, earlier, k, n, new)
        # A crash or a restore can leave keys at the stores that this catalog lacks. The last step destroys
        # them, which would lose data if another copy of the catalog had finished a rotation to one of them.
        # That rotation would have destroyed the old key, so check that it is alive after they are listed.
        rotation = retire.with_strays(self._context, rotation, [*earlier, manifest])
        newest = self._cluster.keyrings.list_known([policy.id])[policy.id].highest_sequence
        self._leases.check_alive(current)
        self._leases.check_alive(manifest)  # This also shows that the stores' fragments make the new key.
        self._check_dates(manifest)
        with self._paced.write() as db:
            if list_outstanding(db, self._cluster, _live_policy(db, self._name))[-1] != earlier[-1]:
                raise _key_changed_error(self._name)
            record_generation(db, manifest)
            if self._drop or not keyrings.count_missing_pages(db, old.id):  # Or a merge will need it.
                update_policy(db, policy.id, restored_epoch=None)
            self._transfer.switch(db, current, manifest, access_key)
            copier.finish(db)
            relabeller.finish(db)
            own = keyrings.get_keyring(db, old.id)
            sequence = max(newest, own.sequence if own else 0) + 1
            builder.finish(db, rotation, new, sequence, drop_missing=bool(self._drop))
            if self._drop:
                approval_queue.consume_approvals(db, self._cluster, get_policy(db, self._name), self._drop)
            publish_epoch(db)
            return rotations.set_phase(db, rotation, RotationPhase.SWITCHED)

    def _begin(self, old: Kek, new: Kek) -> Rotation:
        with self._paced.write() as db:
            policy = _live_policy(db, self._name)
            if policy.key_id != old.id:
                raise _key_changed_error(self._name)
            rotations.abandon_unfinished(db, policy.id)
            abandoned = reserved_key_ids(db, policy.id)
            rotation_rows.remove_generation_rows(db, abandoned)
            remove_generations(db, abandoned)
            reserve_key_id(db, policy.id, new.id)
            start_index(db, old, new)
            # This epoch fixes which erasures the rotation includes. While pages are missing, that is none.
            epoch = publish_epoch(db)
            if keyrings.count_missing_pages(db, old.id) and not self._drop:
                epoch = rotations.last_rotated_epoch(db, policy.id)
            rotation = Rotation(new.id, policy.id, old.id, epoch)
            rotations.add_rotation(db, rotation)
        return rotation

    def _retire(self, rotation: Rotation, *, only_if_due: bool, is_unattended: bool) -> RotationResult:
        with self._catalog.read() as db:
            epoch = current_epoch(db)
            # Erasures are routine, and a backup of a large catalog would take longer than all the rest.
            back_up: retire.BackUp | None = archive.make_rotation_backup
            if only_if_due and retire.has_pending_erasures(db, rotation.policy_id):
                back_up = None if is_unattended else for_erasure.provide_backup
            policy = _live_policy(db, self._name)
            *old, new = list_outstanding_up_to(db, self._cluster, policy, manifest_of(policy).generation)
        if new.key_id != rotation.key_id:
            raise _key_changed_error(self._name)
        schedules.deliver_schedule(self._context, self._name)
        wait_for_proxies(self._catalog, epoch)
        return retire.retire_old_keys(
            self._context,
            rotation,
            old,
            new,
            partial(self._check_new_key, new),
            back_up=back_up,
        )

    def _check_new_key(self, new: Manifest) -> None:
        """Raises unless the stores still have the new key and, if it is sealed, it still has recipients."""
        with self._leases:
            self._leases.check_alive(new)
        with self._catalog.read() as db:
            if new.access_key and recipients.read_unverified_list(db, new.key_id) is None:
                raise CpodError(f"The recipients of policy {self._name} are lost, so the old key was kept.")

    def _check_dates(self, new: Manifest) -> None:
        """Raises if the new key's stores might destroy it early, having missed a cancellation."""
        with self._catalog.read() as db:
            schedule = _live_policy(db, self._name).schedule
        if not schedule:
            return
        dates = ScheduleDates.from_schedule(schedule)
        if error := schedules.confirm_key_is_safe(self._cluster, new, dates).error:
            raise Unavailable(f"The new key of policy {self._name} was not put to use. {error}")


class _RotationLeases:
    """The leases under which a rotation uses keys. Leaving a `with` block ends all of them.

    A rotation leases keys as a proxy does, so a revocation stops it and waits for it in the same way.
    """

    def __init__(self, context: AdminContext, recipient_key: X25519PrivateKey | None) -> None:
        self._context, self._recipient_key = context, recipient_key
        self._lease_id, self._seconds = secrets.token_hex(8), context.home.config.lease_seconds
        self._renew_at: dict[Manifest, float] = {}

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._context.cluster.drop_leases([manifest.key_id for manifest in self._renew_at], self._lease_id)
        self._renew_at.clear()

    def acquire(self, manifest: Manifest) -> Kek:
        """Leases a key and returns it, unlocked if it is sealed."""
        self._renew_at[manifest] = clock() + self._seconds / 2
        with self._context.catalog.read() as db:
            return recipients.acquire_unlocked(
                db, self._context.cluster, manifest, self._recipient_key, (self._lease_id, self._seconds)
            )

    def check_alive(self, manifest: Manifest) -> None:
        """Leases a key, which raises unless the stores still have it. This needs no recipient."""
        self._renew_at[manifest] = clock() + self._seconds / 2
        self._context.cluster.acquire(manifest, self._lease_id, self._seconds)

    def renew(self) -> None:
        """Renews the leases that are half over."""
        for manifest in [manifest for manifest, due in self._renew_at.items() if clock() >= due]:
            self.check_alive(manifest)


def _approve_dropping_pages(context: AdminContext, name: str) -> Unprotect | None:
    """The statement that gives up a policy's missing pages, or None if none is. Raises ApprovalNeeded."""
    with context.catalog.read() as db:
        policy = _live_policy(db, name)
        if not (missing := keyrings.count_missing_pages(db, policy.key_id)):
            return None
        statement = approval_queue.unprotect_statement(db, policy, "drop-pages")
    loss = f"Pages: {missing:,}. No backup will open the values under them any more."
    statement = statement.model_copy(update={"losses": (loss,)})
    return approval_queue.require_approval(context, statement, f"Give up the missing key pages of {name}")


def _live_policy(db: Connection, name: str) -> PolicyRow:
    policy = get_policy(db, name)
    if policy.state.is_ended:
        raise CpodError(f"Policy {name} has been revoked, so it gets no new key.")
    return policy


def _key_changed_error(name: str) -> CpodError:
    return CpodError(f"Another command has changed the key of policy {name}. Run this one again.")
