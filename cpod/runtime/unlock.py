"""Unlocks the KEKs of sealed policies in a proxy, with the keys that their recipients present."""

import asyncio
from contextlib import suppress
from functools import partial

import structlog
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.auth import recipients
from cpod.auth.recipients import NotARecipient, RecipientList, UnwrappedAccessKey
from cpod.caching import SingleFlight, trim_cache
from cpod.catalog.aio import ThreadedCatalog
from cpod.crypto.access import public_key_hex
from cpod.crypto.kek import InvalidWrap, Kek, LockedKek
from cpod.errors import Refusal
from cpod.runtime.leases import Lease, clock

log = structlog.get_logger()

_RECENT_SECONDS = 60
_MAX_ACCESS_KEYS = 100_000


class PolicyLocked(Refusal):
    """The work needs the private half of a sealed policy's KEK, which is locked. Nothing is lost."""

    def __init__(self, policy: str) -> None:
        message = f"The policy {policy} is sealed, and this needs a client token that holds its key."
        super().__init__("CPOD_POLICY_SEALED", message, status=403)


class Unlocker:
    """Checks recipient keys against the recipient lists, and unlocks leased KEKs with them.

    A KEK stays unlocked until its lease ends, which does not by itself let any caller read: each one's key is
    checked with `unlock_for`. A recipient's key is remembered for a minute, so that a request under way can
    unlock the policy again after a rotation or a lapsed lease.
    """

    def __init__(self, catalog: ThreadedCatalog) -> None:
        self._catalog = catalog
        self._list_version = 0  # Grows with each epoch, so that no caller joins a read from an earlier one.
        self._lists: dict[str, RecipientList | None] = {}  # By key id.
        self._reading: SingleFlight[tuple[int, str], RecipientList | None] = SingleFlight()
        # By key id and public key. None means that this public key is not a recipient's.
        self._access_keys: dict[tuple[str, str], UnwrappedAccessKey | None] = {}
        # The keys of recent recipients and when to forget them, by policy id and public key.
        self._recent: dict[tuple[str, str], tuple[X25519PrivateKey, float]] = {}

    def forget_recipient_lists(self) -> None:
        """Forgets the lists and who is on them. Call it at each new epoch, since they may have changed."""
        self._list_version += 1
        self._lists, self._access_keys = {}, {}

    def expire(self, leased_key_ids: set[str]) -> None:
        """Drops the keys of recipients who have gone quiet, and the access keys whose lease has ended."""
        now = clock()
        self._recent = {who: (key, until) for who, (key, until) in self._recent.items() if now < until}
        self._access_keys = {
            (key_id, public_key): access
            for (key_id, public_key), access in self._access_keys.items()
            if key_id in leased_key_ids
        }

    async def unlock_for(self, lease: Lease, recipient_key: X25519PrivateKey) -> str | None:
        """Unlocks the lease with a recipient's key, and returns the read rules that an operator agreed to.

        Returns None if the key is not a recipient's.
        """
        public_key = public_key_hex(recipient_key)
        access = await self._access_key_for(lease, recipient_key, public_key)
        if access is None or not _unlock_lease(lease, access):
            return None
        self._recent[lease.manifest.policy_id, public_key] = recipient_key, clock() + _RECENT_SECONDS
        return access.recipient_list.rules

    async def unlocked_kek(self, lease: Lease) -> Kek | None:
        """Returns the lease's KEK, or None if it is locked and no recent recipient's key unlocks it."""
        if isinstance(lease.kek, LockedKek):
            for (policy_id, public_key), (recipient_key, _) in list(self._recent.items()):
                if policy_id == lease.manifest.policy_id:
                    access = await self._access_key_for(lease, recipient_key, public_key)
                    if access and _unlock_lease(lease, access):
                        break
        return lease.kek if isinstance(lease.kek, Kek) else None

    async def _access_key_for(
        self, lease: Lease, recipient_key: X25519PrivateKey, public_key: str
    ) -> UnwrappedAccessKey | None:
        key_id = lease.manifest.key_id
        if (key_id, public_key) in self._access_keys:
            return self._access_keys[key_id, public_key]
        # A new epoch replaces both dicts, so what is being read at that moment is not kept.
        lists, access_keys = self._lists, self._access_keys
        if key_id not in lists:
            read = partial(self._catalog.read, recipients.read_unverified_list, key_id)
            lists[key_id] = await self._reading.run((self._list_version, key_id), read)
        recipient_list, access = lists[key_id], None
        try:
            access = await asyncio.to_thread(
                recipients.unwrap_access_key, recipient_list, lease.manifest, recipient_key
            )
        except NotARecipient:
            if recipient_list is None or any(
                each.public_key == public_key for each in recipient_list.recipients
            ):
                log.error("holder_list_damaged", policy=lease.manifest.policy)
        access_keys[key_id, public_key] = access
        trim_cache(access_keys, _MAX_ACCESS_KEYS)
        return access


def _unlock_lease(lease: Lease, access: UnwrappedAccessKey) -> bool:
    """Unlocks the lease's KEK if need be, and says whether this is the access key that locked it.

    The check matters for a KEK that is unlocked already: an edited catalog could offer any access key.
    """
    if isinstance(lease.kek, LockedKek):
        with suppress(InvalidWrap):
            lease.kek = lease.kek.unlock(access.key)
    return isinstance(lease.kek, Kek) and lease.kek.access_key == access.key.public
