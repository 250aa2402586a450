"""Unlocks sealed keys in a proxy, for the callers who hold them."""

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

RECENT_SECONDS = 60
_MAX_ANSWERS = 100_000


class PolicyLocked(Refusal):
    """The work needs a sealed key's private half. Nothing is deleted or damaged."""

    def __init__(self, policy: str) -> None:
        message = f"The policy {policy} is sealed, and this needs a client token that holds its key."
        super().__init__("CPOD_POLICY_SEALED", message, status=403)


class Unlocker:
    def __init__(self, catalog: ThreadedCatalog) -> None:
        self._catalog = catalog
        self._era = 0
        self._lists: dict[str, RecipientList | None] = {}  # By key id.
        self._reading: SingleFlight[tuple[int, str], RecipientList | None] = SingleFlight()
        self._answers: dict[tuple[str, str], UnwrappedAccessKey | None] = {}  # By key id and holder.
        # By policy id and holder. These carry a request across a rotation or a lapsed lease.
        self._recent: dict[tuple[str, str], tuple[X25519PrivateKey, float]] = {}

    def forget_recipient_lists(self) -> None:
        """Call at each new epoch, since holders may have changed."""
        self._era += 1
        self._lists, self._answers = {}, {}

    def expire(self, lease_ids: set[str]) -> None:
        """Drops the keys of holders who have gone quiet, and access keys whose lease has ended."""
        now = clock()
        self._recent = {who: seen for who, seen in self._recent.items() if now < seen[1]}
        self._answers = {who: answer for who, answer in self._answers.items() if who[0] in lease_ids}

    async def unlock_for(self, lease: Lease, holder_key: X25519PrivateKey) -> str | None:
        """The rules under which this holder has the key, or None. The lease is unlocked if it has."""
        public = public_key_hex(holder_key)
        held = await self._held_by(lease, holder_key, public)
        if held is None or not _unlock(lease, held):
            return None
        self._recent[lease.manifest.policy_id, public] = holder_key, clock() + RECENT_SECONDS
        return held.recipient_list.rules

    async def unlocked_kek(self, lease: Lease) -> Kek | None:
        """The lease's key, if it unwraps."""
        if isinstance(lease.kek, LockedKek):
            for (policy_id, public), (holder_key, _) in list(self._recent.items()):
                if policy_id == lease.manifest.policy_id:
                    held = await self._held_by(lease, holder_key, public)
                    if held and _unlock(lease, held):
                        break
        return lease.kek if isinstance(lease.kek, Kek) else None

    async def _held_by(
        self, lease: Lease, holder_key: X25519PrivateKey, public: str
    ) -> UnwrappedAccessKey | None:
        key_id = lease.manifest.key_id
        if (key_id, public) in self._answers:
            return self._answers[key_id, public]
        lists, answers = self._lists, self._answers  # What is read across a new epoch is not kept.
        if key_id not in lists:
            read = partial(self._catalog.read, recipients.read_unverified_list, key_id)
            lists[key_id] = await self._reading.run((self._era, key_id), read)
        listed, held = lists[key_id], None
        try:
            held = await asyncio.to_thread(recipients.unwrap_access_key, listed, lease.manifest, holder_key)
        except NotARecipient:
            if listed is None or any(holder.public_key == public for holder in listed.recipients):
                log.error("holder_list_damaged", policy=lease.manifest.policy)
        answers[key_id, public] = held
        trim_cache(answers, _MAX_ANSWERS)
        return held


def _unlock(lease: Lease, held: UnwrappedAccessKey) -> bool:
    """An access key counts only if it is the one that the fragments were locked with."""
    if isinstance(lease.kek, LockedKek):
        with suppress(InvalidWrap):
            lease.kek = lease.kek.unlock(held.key)
    return isinstance(lease.kek, Kek) and lease.kek.access_key == held.key.public
