"""Rotation: move a policy to a new KEK, without its erased data keys, and destroy the old one.

    step     what it does                                                         proxies use
    begin    places the new key, logs it, and fixes which erasures are included   the old key
    copy     rewraps key pages and the blind index, beside the old rows           the old key
    switch   one commit: copies the last few rows, and changes the policy's key   the new key
    retire   checks, deletes the old rows, backs up, destroys the old key, logs   the new key

Nothing is destroyed before the last step. A row in the catalog says how far a rotation has come, and each
step can be repeated, so the next run finishes one that was cut short. The copy is in rewrap.py and the last
step in retire.py. docs/guides/erasure.md says what a crash at each point leaves behind.
"""

import secrets
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.generations import list_generations, place_generation, record_generation
from cpod.admin.lifecycle import schedules
from cpod.admin.policy_rows import has_wanted_key_settings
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
from cpod.stores.cluster import KeyRetired
from cpod_keystore.protocol.formats import Manifest

_LOCK_SECONDS = 900  # How long to wait for another process's rotation of the same policy.


@dataclass(frozen=True, slots=True)
class RotationResult:
    """What a rotation of one policy has done, and what it has left to do."""

    policy: str
    manifest: Manifest | None = None  # The generation now in use. None if the rotation failed outright.
    erased: int = 0  # How many records are now gone for good.
    backup: Path | None = None  # Made just before the old key is destroyed, since older ones die with it.
    unsigned: tuple[str, ...] = ()  # Stores that have not yet signed a receipt for the old key.
    error: str | None = None  # Why the rotation is not finished.
    is_unprovable: bool = False  # An old key lost too many fragments for its destruction to be shown.
    is_idle: bool = False  # Nothing was due.

    @property
    def awaits_approval(self) -> bool:
        """Whether the new key is in use, and the old one is kept until operators approve its destruction.

        That is the one way in which a rotation returns after its switch without having made its backup.
        """
        return self.manifest is not None and self.error is not None and self.backup is None


def rotate_key(
    context: AdminContext,
    name: str,
    *,
    only_if_due: bool = False,
    recipient_key: X25519PrivateKey | None = None,
    seal_request: SealRequest | None = None,
) -> RotationResult:
    """Finishes a rotation that was cut short, or else makes one. It includes the erasures pending now.

    With `only_if_due`, a new rotation begins only for an erasure or for a change of recipients. Until its
    switch, a sealed policy's rotation raises NotARecipient unless it has a `recipient_key`. With a
    `seal_request`, a policy that is not sealed yet gets a locked key.
    """
    with context.catalog.read() as db:
        policy_id = _live_policy(db, name).id
    with context.catalog.named_lock(f"rotation-{policy_id.encode().hex()}", _LOCK_SECONDS) as has_lock:
        if not has_lock:
            raise CpodError(f"Another process is still rotating policy {name}. Wait for it, or end it.")
        return _Rotator(context, name, recipient_key, seal_request).run(only_if_due)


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
    # The resumed rotation counts as the one that was asked for, unless it can never be finished or its key
    # has settings that the policy no longer wants.
    return is_due or (not only_if_due and (resumed.is_unprovable or not has_wanted_settings))


class _Rotator:
    """Takes one policy through the steps of a rotation. The caller has the policy's rotation lock."""

    def __init__(
        self,
        context: AdminContext,
        name: str,
        recipient_key: X25519PrivateKey | None,
        seal_request: SealRequest | None,
    ) -> None:
        self._context, self._name = context, name
        self._catalog, self._cluster = context.catalog, context.cluster
        self._paced = PacedCatalog(context.catalog)
        self._leases = _RotationLeases(context, recipient_key)
        self._transfer = RecipientTransfer(recipient_key, seal_request)

    def run(self, only_if_due: bool) -> RotationResult:
        with self._catalog.read() as db:
            unfinished = rotations.unfinished_rotation(db, _live_policy(db, self._name).id)
        resumed = self._run_steps(unfinished) if unfinished and self._can_resume(unfinished) else None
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
        try:
            result = self._run_steps()
        except Unavailable as outage:
            if resumed and resumed.error:
                return replace(resumed, error=f"{resumed.error} The next rotation waits too. {outage}")
            raise
        return replace(result, erased=resumed.erased + result.erased) if resumed else result

    def _is_due(self, db: Connection, policy: PolicyRow, stuck: Rotation | None) -> bool:
        """Whether there is work for a new rotation, apart from that of one that could not be finished."""
        if stuck:
            has_work = retire.has_pending_erasures(db, policy.id, after=stuck.epoch)
        else:
            # One that is still copying here could not be resumed, and has to be replaced.
            has_work = retire.has_pending_erasures(db, policy.id) or rotations.is_copying(db, policy.id)
        return has_work or self._transfer.is_due(db, manifest_of(policy))

    def _can_resume(self, rotation: Rotation) -> bool:
        if rotation.phase != RotationPhase.COPYING:
            return True
        generations = self._load_generations()
        old, new = generations[rotation.old_key_id], generations[rotation.key_id]
        with self._catalog.read() as db:
            if not self._transfer.may_resume(db, old, new):
                return False
        # A restored catalog may be halfway to a key that another rotation has since destroyed.
        try:
            with self._leases:
                self._leases.check_alive(new)
        except KeyRetired:
            return False
        return True

    def _run_steps(self, unfinished: Rotation | None = None) -> RotationResult:
        """Takes the steps that an unfinished rotation has left, or all of the steps of a new one."""
        with self._leases:
            rotation = unfinished or self._begin()
            schedules.deliver_schedule(self._context, self._name)  # The new key may be at new stores.
            if rotation.phase == RotationPhase.COPYING:
                rotation = self._copy_and_switch(rotation)
        with self._catalog.read() as db:
            epoch = current_epoch(db)
        wait_for_proxies(self._catalog, epoch)
        return self._retire(rotation)

    def _begin(self) -> Rotation:
        # A store that missed an approved schedule must have it before it takes a fragment of the new key.
        schedules.deliver_schedule(self._context, self._name)
        with self._catalog.read() as db:
            policy = _live_policy(db, self._name)
        earlier = self._load_generations()
        settings = Policy.from_json(policy.document).key
        current = earlier[policy.key_id or ""]
        with self._catalog.read() as db:
            access_key = self._transfer.next_access_key(db, current)
        new = Kek.generate(settings.algorithm)
        new = new.locked_by(access_key.public) if access_key else new
        old = self._leases.acquire(current)
        k, n = settings.fragments.k, settings.fragments.n
        manifest = place_generation(self._cluster, policy, list(earlier.values()), k, n, new)
        with self._paced.write() as db:
            if list_generations(db, self._cluster, _live_policy(db, self._name)) != list(earlier.values()):
                raise _key_changed_error(self._name)
            if replaced := rotations.unfinished_rotation(db, policy.id):
                rotations.set_phase(db, replaced, RotationPhase.ABANDONED)
            record_generation(db, manifest, is_current=False)
            self._transfer.begin(db, current, manifest, access_key)
            rewrap.start_index(db, old, new)
            # This epoch fixes which erasures the rotation includes.
            rotation = Rotation(new.id, policy.id, old.id, publish_epoch(db))
            rotations.add_rotation(db, rotation)
        return rotation

    def _copy_and_switch(self, rotation: Rotation) -> Rotation:
        generations = self._load_generations()
        manifests = generations[rotation.old_key_id], generations[rotation.key_id]
        with self._catalog.read() as db:
            self._transfer.check_successor(db, *manifests)
        # Even the new key is fetched from the stores, which shows that their fragments unwrap the copies.
        old, new = map(self._leases.acquire, manifests)
        rewrapper = rewrap.Rewrapper(self._paced, rotation, old, new, self._leases.renew)
        rewrapper.copy()
        # A crash or a restore can leave keys at the stores that this catalog lacks. The last step destroys
        # them, which would lose data if another copy of the catalog had finished a rotation to one of them.
        # That rotation would have destroyed the old key, so check that it is alive after they are listed.
        placed = self._cluster.placed_manifests([rotation.policy_id])
        self._leases.check_alive(generations[old.id])
        self._check_dates(generations[new.id])
        unrecorded = "\n".join(key.to_json() for key in placed if key.key_id not in generations)
        with self._paced.write() as db:
            policy = _live_policy(db, self._name)
            if (policy.key_id, rotations.unfinished_rotation(db, policy.id)) != (old.id, rotation):
                raise _key_changed_error(self._name)
            update_policy(db, policy.id, key_id=new.id)
            self._transfer.switch(db, *manifests)
            rewrapper.finish(db)
            publish_epoch(db)
            return rotations.set_phase(db, rotation._replace(strays=unrecorded), RotationPhase.SWITCHED)

    def _retire(self, rotation: Rotation) -> RotationResult:
        generations = self._load_generations()
        new = generations[rotation.key_id]
        old = [manifest for manifest in generations.values() if manifest.generation < new.generation]
        retired = retire.retire_old_keys(self._context, rotation, old, new, partial(self._check_new_key, new))
        return RotationResult(
            self._name,
            new,
            erased=retired.erased,
            backup=retired.backup,
            unsigned=retired.unsigned,
            error=retired.error,
            is_unprovable=retired.is_unprovable,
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

    def _load_generations(self) -> dict[str, Manifest]:
        """The policy's generations by key id, oldest first."""
        with self._catalog.read() as db:
            manifests = list_generations(db, self._cluster, get_policy(db, self._name))
        return {manifest.key_id: manifest for manifest in manifests}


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


def _live_policy(db: Connection, name: str) -> PolicyRow:
    policy = get_policy(db, name)
    if policy.state.is_ended:
        raise CpodError(f"Policy {name} has been revoked, so it gets no new key.")
    return policy


def _key_changed_error(name: str) -> CpodError:
    return CpodError(f"Another command has changed the key of policy {name}. Run this one again.")
