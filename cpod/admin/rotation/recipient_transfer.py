"""Passes a sealed policy's recipients from one generation to the next, during a rotation."""

from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.auth import recipients
from cpod.auth.recipients import NotARecipient, Recipient, UnwrappedAccessKey
from cpod.crypto.access import AccessKey, public_key_hex
from cpod.errors import CpodError
from cpod_keystore.protocol.formats import Manifest


class SealRequest(NamedTuple):
    """The read rules and recipients that an operator has agreed to, for a policy that is not sealed yet."""

    rules: str
    recipients: tuple[Recipient, ...]


class RecipientTransfer:
    """The part of a rotation that concerns sealing. For other policies it does nothing.

    A sealed generation has an access key, which locks its KEK, and a list of the recipients who can unwrap
    that. Only the old generation's list, checked with its access key, says who gets the new one. The policy's
    document has no say, because anyone with the home can edit it.
    """

    def __init__(self, recipient_key: X25519PrivateKey | None, seal_request: SealRequest | None) -> None:
        self._recipient_key, self._seal_request = recipient_key, seal_request

    def is_due(self, db: Connection, current: Manifest) -> bool:
        """Whether a rotation is needed to seal or unseal the policy, or to shut out a former recipient."""
        return (
            recipients.wants_rotation(db, current.key_id)
            if current.access_key
            else self._seal_request is not None
        )

    def next_access_key(self, db: Connection, old: Manifest) -> AccessKey | None:
        """The access key for the new generation, or None if that is not to be sealed.

        If this operator may not rotate the policy, it raises NotARecipient before anything has been changed.
        """
        if old.access_key:
            old_list = recipients.load_access_key(db, old, self._recipient_key).recipient_list
            return None if old_list.unseal else AccessKey.generate()
        if self._seal_request is None:
            return None
        own_key = self._recipient_key and public_key_hex(self._recipient_key)
        if own_key not in {recipient.public_key for recipient in self._seal_request.recipients}:
            raise NotARecipient(f"Only a current operator can seal policy {old.policy}.")
        return AccessKey.generate()

    def begin(self, db: Connection, old: Manifest, new: Manifest, key: AccessKey | None) -> None:
        """Names the new generation as the successor in the old list, and saves the new one's own list."""
        if old.access_key:
            unwrapped = recipients.load_access_key(db, old, self._recipient_key)
            unwrapped.with_changes(successor=new.digest()).save(db, old)
            if key:
                UnwrappedAccessKey.for_new_generation(
                    key, new, unwrapped.recipient_list.rules, unwrapped.recipient_list.recipients
                ).save(db, new)
        elif key and self._seal_request:
            UnwrappedAccessKey.for_new_generation(key, new, *self._seal_request).save(db, new)

    def may_resume(self, db: Connection, old: Manifest, new: Manifest) -> bool:
        """Whether an unfinished rotation can be trusted and continued by this operator.

        Anyone with the home can plant a half-done rotation to a key of their own, so the old list must name
        the new key. An operator who is sealing a policy resumes nothing, since there is no old list to check.
        """
        if old.access_key is None and self._seal_request:
            return False
        if not self._is_successor(db, old, new):
            return False
        if new.access_key:
            try:
                recipients.load_access_key(db, new, self._recipient_key)
            except NotARecipient:
                if self._recipient_key is None:
                    raise
                return False  # This operator became a recipient after it began.
        return True

    def check_successor(self, db: Connection, old: Manifest, new: Manifest) -> None:
        """Raises unless the old list names `new`. Pass the very manifests whose keys the copy uses."""
        if not self._is_successor(db, old, new):
            raise CpodError(
                f"The sealing of policy {old.policy} changed during its rotation. Run this again."
            )

    def switch(self, db: Connection, old: Manifest, new: Manifest) -> None:
        """Carries over any change of recipients or rules that was made since `begin`."""
        self.check_successor(db, old, new)
        if old.access_key and new.access_key:
            old_list = recipients.load_access_key(db, old, self._recipient_key).recipient_list
            unwrapped = recipients.load_access_key(db, new, self._recipient_key)
            unwrapped.with_recipients(old_list.recipients).with_changes(rules=old_list.rules).save(db, new)

    def _is_successor(self, db: Connection, old: Manifest, new: Manifest) -> bool:
        if old.access_key is None:
            return True
        old_list = recipients.load_access_key(db, old, self._recipient_key).recipient_list
        return (old_list.successor, old_list.unseal) == (new.digest(), new.access_key is None)
