"""Passes a sealed policy's holders from one generation to the next, during a rotation."""

from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.auth import recipients as holders
from cpod.auth.recipients import NotARecipient, Recipient, UnwrappedAccessKey
from cpod.crypto.access import AccessKey, public_key_hex
from cpod.errors import CpodError
from cpod.stores.cluster import Manifest


class SealRequest(NamedTuple):
    """What an operator has agreed to, for a policy whose key has no access key yet."""

    rules: str
    recipients: tuple[Recipient, ...]


class RecipientTransfer:
    """Only the old generation's checked list says who holds the new one. The policy's document does not."""

    def __init__(self, holder_key: X25519PrivateKey | None, sealing: SealRequest | None) -> None:
        self._holder_key, self._sealing = holder_key, sealing

    def is_due(self, db: Connection, current: Manifest) -> bool:
        return holders.wants_rotation(db, current.key_id) if current.access_key else self._sealing is not None

    def next_access_key(self, db: Connection, old: Manifest) -> AccessKey | None:
        """Raises NotAHolder, before anything has been changed."""
        if old.access_key:
            return (
                None
                if holders.load_access_key(db, old, self._holder_key).recipient_list.unseal
                else AccessKey.generate()
            )
        if self._sealing is None:
            return None
        own = self._holder_key and public_key_hex(self._holder_key)
        if own not in {holder.public_key for holder in self._sealing.recipients}:
            raise NotARecipient(f"Only a current operator can seal policy {old.policy}.")
        return AccessKey.generate()

    def begin(self, db: Connection, old: Manifest, new: Manifest, key: AccessKey | None) -> None:
        if old.access_key:
            held = holders.load_access_key(db, old, self._holder_key)
            held.with_changes(successor=new.digest()).save(db, old)
            if key:
                UnwrappedAccessKey.for_new_generation(
                    key, new, held.recipient_list.rules, held.recipient_list.recipients
                ).save(db, new)
        elif key and self._sealing:
            UnwrappedAccessKey.for_new_generation(key, new, *self._sealing).save(db, new)

    def may_resume(self, db: Connection, old: Manifest, new: Manifest) -> bool:
        """Anyone with the home can plant a half-done rotation to a key of their own."""
        if old.access_key is None and self._sealing:
            return False
        if not self._is_successor(db, old, new):
            return False
        if new.access_key:
            try:
                holders.load_access_key(db, new, self._holder_key)
            except NotARecipient:
                if self._holder_key is None:
                    raise
                return False  # This operator became a holder after it began.
        return True

    def check_successor(self, db: Connection, old: Manifest, new: Manifest) -> None:
        """Call with the very manifests whose keys are used for copying."""
        if not self._is_successor(db, old, new):
            raise CpodError(
                f"The sealing of policy {old.policy} changed during its rotation. Run this again."
            )

    def switch(self, db: Connection, old: Manifest, new: Manifest) -> None:
        """Takes in what has changed since `begin`."""
        self.check_successor(db, old, new)
        if old.access_key and new.access_key:
            listed = holders.load_access_key(db, old, self._holder_key).recipient_list
            held = holders.load_access_key(db, new, self._holder_key)
            held.with_recipients(listed.recipients).with_changes(rules=listed.rules).save(db, new)

    def _is_successor(self, db: Connection, old: Manifest, new: Manifest) -> bool:
        if old.access_key is None:
            return True
        listed = holders.load_access_key(db, old, self._holder_key).recipient_list
        return (listed.successor, listed.unseal) == (new.digest(), new.access_key is None)
