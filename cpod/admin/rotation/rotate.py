"""Rotation: move a policy to a new KEK, without its erased keys, and destroy the old one.

    begin    place the new key, log it, and fix which keys are erased    the old key is in use
    copy     rewrap pages and index beside the old rows                  the old key is in use
    switch   one commit: the last few rows, and the policy's key         the new key is in use
    retire   check, prune, back up, destroy, log                         the new key is in use

Nothing is destroyed before the last step, and each can be repeated.
docs/guides/erasure.md has the crash points.
"""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin.approvals.queue import ApprovalNeeded
from cpod.admin.context import AdminContext
from cpod.admin.generations import list_generations, place_generation, record_generation
from cpod.admin.lifecycle import schedules
from cpod.admin.rotation import retire, rewrap
from cpod.admin.rotation.recipient_transfer import RecipientTransfer, SealRequest
from cpod.auth import recipients
from cpod.catalog import rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.epochs import current_epoch, publish_epoch, wait_for_proxies
from cpod.catalog.policies import PolicyRow, get_policy, update_policy
from cpod.catalog.rotations import Rotation, RotationPhase
from cpod.crypto.kek import Kek
from cpod.errors import CpodError, Unavailable
from cpod.policy import Policy
from cpod.runtime.leases import clock
from cpod.state.lifecycle import ScheduleDates
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import KeyRetired, Manifest

_LOCK_SECONDS = 900


@dataclass(frozen=True, slots=True)
class RotationResult:
    policy: str
    manifest: Manifest | None = None  # The generation now in use.
    erased: int = 0  # Records that are now gone for good.
    backup: Path | None = None
    unsigned: tuple[str, ...] = ()  # Stores that have not yet signed for an old fragment.
    error: str | None = None  # Why the rotation is not finished.
    is_unprovable: bool = False  # An old key lost too many fragments for its destruction to be shown.
    is_idle: bool = False  # Nothing was due.


def rotate_key(
    context: AdminContext,
    name: str,
    *,
    only_if_due: bool = False,
    recipient_key: X25519PrivateKey | None = None,
    seal_request: SealRequest | None = None,
) -> RotationResult:
    """Finishes a rotation that was cut short, or else makes one. Erasures pending at the call are in it.

    Up to its switch, a sealed policy's rotation raises NotAHolder without a holder's key.
    """
    with context.catalog.read() as db:
        policy_id = _live_policy(db, name).id
    with context.catalog.named_lock(f"rotation-{policy_id.encode().hex()}", _LOCK_SECONDS) as is_mine:
        if not is_mine:
            raise CpodError(f"Another process is still rotating policy {name}. Wait for it, or end it.")
        return _Rotator(context, name, recipient_key, seal_request).run(only_if_due)


class _Rotator:
    def __init__(
        self,
        context: AdminContext,
        name: str,
        holder_key: X25519PrivateKey | None,
        sealing: SealRequest | None,
    ) -> None:
        self._context, self._catalog, self._cluster, self._name = (
            context,
            context.catalog,
            context.cluster,
            name,
        )
        self._holder_key, self._handover = holder_key, RecipientTransfer(holder_key, sealing)
        self._paced = PacedCatalog(context.catalog)
        self._holder = secrets.token_hex(8)
        self._leased: dict[Manifest, float] = {}

    def run(self, only_if_due: bool) -> RotationResult:
        with self._catalog.read() as db:
            rotation = rotations.unfinished_rotation(db, _live_policy(db, self._name).id)
        outcome = self._complete(rotation) if rotation and self._is_usable(rotation) else None
        if rotation and outcome and outcome.error:
            return self._go_past(rotation, outcome, only_if_due)
        with self._catalog.read() as db:
            policy = _live_policy(db, self._name)
            is_due = retire.has_pending_erasures(db, policy.id) or rotations.is_copying(db, policy.id)
            is_due = is_due or self._handover.is_due(db, manifest_of(policy))
        if not is_due and (only_if_due or (outcome and _has_its_settings(policy))):
            return outcome or RotationResult(self._name, manifest_of(policy), is_idle=True)
        return self._complete(None, already_erased=outcome.erased if outcome else 0)

    def _go_past(self, stuck: Rotation, outcome: RotationResult, only_if_due: bool) -> RotationResult:
        """An old key that lacks receipts holds up no new work. The next rotation asks for them again."""
        with self._catalog.read() as db:
            policy = _live_policy(db, self._name)
            is_due = retire.has_pending_erasures(db, policy.id, after=stuck.epoch)
            is_due = is_due or self._handover.is_due(db, manifest_of(policy))
        is_asked_for = not only_if_due and (outcome.is_unprovable or not _has_its_settings(policy))
        # With no backup it has not come to destroying, but waits for operators.
        if outcome.backup is None or not (is_due or is_asked_for):
            return outcome
        try:
            return self._complete(None)
        except Unavailable as outage:
            return replace(outcome, error=f"{outcome.error} The next rotation waits too. {outage}")

    def _is_usable(self, rotation: Rotation) -> bool:
        """A restored catalog may be halfway to a key that another rotation has since destroyed."""
        if rotation.phase == RotationPhase.COPYING:
            generations = self._generations()
            old, new = generations[rotation.old_key_id], generations[rotation.key_id]
            with self._catalog.read() as db:
                if not self._handover.may_resume(db, old, new):
                    return False
            try:
                with self._holding():
                    self._lease(new)
            except KeyRetired:
                return False
        return True

    def _complete(self, rotation: Rotation | None, already_erased: int = 0) -> RotationResult:
        with self._holding():
            rotation = rotation or self._begin()
            schedules.deliver_schedule(self._context, self._name)  # The new key may be at new stores.
            if rotation.phase == RotationPhase.COPYING:
                rotation = self._copy_and_switch(rotation)
        with self._catalog.read() as db:
            epoch = current_epoch(db)
        wait_for_proxies(self._catalog, epoch)
        generations = self._generations()
        new = generations[rotation.key_id]
        old = [manifest for manifest in generations.values() if manifest.generation < new.generation]

        def check_new_key() -> None:
            with self._holding():
                self._lease(new)
            with self._catalog.read() as db:
                if new.access_key and recipients.read_unverified_list(db, new.key_id) is None:
                    raise CpodError(f"The holders of policy {self._name} are lost, so the old key was kept.")

        try:
            done = retire.retire_old_keys(self._context, rotation, old, new, check_new_key)
        except ApprovalNeeded as needed:
            return RotationResult(self._name, new, already_erased, error=str(needed))
        return RotationResult(self._name, new, *done._replace(erased=already_erased + done.erased))

    def _begin(self) -> Rotation:
        schedules.deliver_schedule(self._context, self._name)  # With any approved Term that a store missed.
        with self._catalog.read() as db:
            policy = _live_policy(db, self._name)
        earlier = self._generations()
        settings = Policy.from_json(policy.document).key
        current = earlier[policy.key_id or ""]
        with self._catalog.read() as db:
            access_key = self._handover.next_access_key(db, current)
        new = Kek.generate(settings.algorithm)
        new = new.locked_by(access_key.public) if access_key else new
        old = self._acquire(current)
        k, n = settings.fragments.k, settings.fragments.n
        manifest = place_generation(self._cluster, policy, list(earlier.values()), k, n, new)
        with self._paced.write() as db:
            if list_generations(db, self._cluster, _live_policy(db, self._name)) != list(earlier.values()):
                raise _overtaken(self._name)
            if dead_end := rotations.unfinished_rotation(db, policy.id):
                rotations.set_phase(db, dead_end, RotationPhase.ABANDONED)
            record_generation(db, manifest, is_current=False)
            self._handover.begin(db, current, manifest, access_key)
            rewrap.start_index(db, old, new)
            rotation = Rotation(new.id, policy.id, old.id, publish_epoch(db))
            rotations.add_rotation(db, rotation)
        return rotation

    def _copy_and_switch(self, rotation: Rotation) -> Rotation:
        generations = self._generations()
        manifests = generations[rotation.old_key_id], generations[rotation.key_id]
        with self._catalog.read() as db:
            self._handover.check_successor(db, *manifests)
        # The new key is taken from the stores, so what it wraps is known to open with what they hold.
        old, new = map(self._acquire, manifests)
        rewrapper = rewrap.Rewrapper(self._paced, rotation, old, new, self._renew)
        rewrapper.copy()
        # A crash or a restore can leave keys that this catalog lacks, and another copy of it may use them.
        # None has replaced the old key, as long as that is still alive after they were listed.
        placed = self._cluster.placed_manifests([rotation.policy_id])
        self._lease(generations[old.id])
        self._check_dates(generations[new.id])
        strays = "\n".join(manifest.to_json() for manifest in placed if manifest.key_id not in generations)
        with self._paced.write() as db:
            policy = _live_policy(db, self._name)
            if (policy.key_id, rotations.unfinished_rotation(db, policy.id)) != (old.id, rotation):
                raise _overtaken(self._name)
            update_policy(db, policy.id, key_id=new.id)
            self._handover.switch(db, *manifests)
            rewrapper.finish(db)
            publish_epoch(db)
            return rotations.set_phase(db, rotation._replace(strays=strays), RotationPhase.SWITCHED)

    def _check_dates(self, new: Manifest) -> None:
        """The new key's stores may have missed a cancellation since it was placed."""
        with self._catalog.read() as db:
            term = _live_policy(db, self._name).term
        if term and (
            obstacle := schedules.confirm_key_is_safe(
                self._cluster, new, ScheduleDates.from_schedule(term)
            ).error
        ):
            raise Unavailable(f"The new key of policy {self._name} was not put to use. {obstacle}")

    def _generations(self) -> dict[str, Manifest]:
        with self._catalog.read() as db:
            listed: Sequence[Manifest] = list_generations(db, self._cluster, get_policy(db, self._name))
        return {manifest.key_id: manifest for manifest in listed}

    @contextmanager
    def _holding(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._cluster.drop_leases([manifest.key_id for manifest in self._leased], self._holder)
            self._leased.clear()

    def _acquire(self, manifest: Manifest) -> Kek:
        seconds = self._context.home.config.lease_seconds
        self._leased[manifest] = clock() + seconds / 2
        with self._catalog.read() as db:
            return recipients.acquire_unlocked(
                db, self._cluster, manifest, self._holder_key, (self._holder, seconds)
            )

    def _lease(self, manifest: Manifest) -> None:
        """Shows that the stores still have the key, which needs no holder."""
        self._leased[manifest] = clock() + self._context.home.config.lease_seconds / 2
        self._cluster.acquire(manifest, self._holder, self._context.home.config.lease_seconds)

    def _renew(self) -> None:
        """A rotation holds keys under leases as a proxy does, so a revocation stops it."""
        for manifest in [manifest for manifest, due in self._leased.items() if clock() >= due]:
            self._lease(manifest)


def _live_policy(db: Connection, name: str) -> PolicyRow:
    policy = get_policy(db, name)
    if policy.state.is_ended:
        raise CpodError(f"Policy {name} has been revoked, so it gets no new key.")
    return policy


def _has_its_settings(policy: PolicyRow) -> bool:
    wanted, manifest = Policy.from_json(policy.document).key, Manifest.from_json(policy.manifest or "")
    return (manifest.algorithm, manifest.k, manifest.n) == (
        wanted.algorithm,
        wanted.fragments.k,
        wanted.fragments.n,
    )


def _overtaken(name: str) -> CpodError:
    return CpodError(f"Another command has changed the key of policy {name}. Run this one again.")
