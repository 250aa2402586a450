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

    def switch(self, db: Connection, old: Manifest, new: Manifest, key: AccessKey | None) -> None:
        """Saves the new generation's list, with the recipients and rules that the old one has now."""
        rules_and_recipients = self._seal_request
        if old.access_key:
            old_list = recipients.load_access_key(db, old, self._recipient_key).recipient_list
            if old_list.unseal != (key is None):
                raise CpodError(
                    f"The sealing of policy {old.policy} changed during its rotation. Run this again."
                )
            rules_and_recipients = SealRequest(old_list.rules, tuple(old_list.recipients))
        if key and rules_and_recipients:
            UnwrappedAccessKey.for_new_generation(key, new, *rules_and_recipients).save(db, new)
