"""The recovery key: an age identity that opens a deployment's recovery kits.

The home keeps only its public half, to which anyone could encrypt a kit of their own. So when the key is made
it *endorses* the deployment's public key with a MAC, and a kit counts only if that deployment has signed it.
"""

import hmac
import re
from pathlib import Path
from typing import Literal, Self

import pyrage

from cpod.errors import CpodError
from cpod_keystore import disk
from cpod_keystore.protocol.statements import Document, Hex32, Label, MalformedDocument

FOLDER = "recovery"
RECORD_FILE = f"{FOLDER}/key.json"


class RecoveryKeyRecord(Document):
    """What a home keeps of its recovery key."""

    type: Literal["cpod/recovery-key/v1"] = "cpod/recovery-key/v1"
    recipient: Label  # As `age -r` takes it.
    deployment_key: Hex32
    endorsement: Hex32

    def encrypt(self, content: bytes) -> bytes:
        try:
            return bytes(pyrage.encrypt(content, [pyrage.x25519.Recipient.from_str(self.recipient)]))
        except pyrage.RecipientError:
            raise _damaged(RECORD_FILE) from None


class RecoveryKey:
    """The secret half. It is in memory only while it is made, and during a recovery."""

    def __init__(self, identity: pyrage.x25519.Identity) -> None:
        self._identity = identity

    @classmethod
    def generate(cls) -> Self:
        return cls(pyrage.x25519.Identity.generate())

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads the key from a text that contains it, such as an identity file of age's."""
        found = re.search(r"AGE-SECRET-KEY-1[0-9A-Z]+", text.upper())
        try:
            return cls(pyrage.x25519.Identity.from_str(found[0] if found else ""))
        except pyrage.IdentityError:
            raise CpodError(
                "That is not a recovery key, or it has a typo. It starts with AGE-SECRET-KEY-1."
            ) from None

    @property
    def secret(self) -> str:
        return str(self._identity)

    def record_for(self, deployment_key: str) -> RecoveryKeyRecord:
        message = b"cpod/recovery-key/v1" + bytes.fromhex(deployment_key)
        return RecoveryKeyRecord(
            recipient=str(self._identity.to_public()),
            deployment_key=deployment_key,
            endorsement=hmac.digest(self.secret.encode(), message, "sha256").hex(),
        )

    def has_made(self, record: RecoveryKeyRecord) -> bool:
        return hmac.compare_digest(self.record_for(record.deployment_key).to_json(), record.to_json())

    def decrypt(self, content: bytes) -> bytes | None:
        """None if it is damaged, or for another key."""
        try:
            return bytes(pyrage.decrypt(content, [self._identity]))
        except (pyrage.DecryptError, OSError):
            return None


def has_record(home: Path) -> bool:
    return (home / RECORD_FILE).exists()


def read_record(home: Path) -> RecoveryKeyRecord:
    try:
        return RecoveryKeyRecord.from_json((home / RECORD_FILE).read_bytes())
    except (OSError, MalformedDocument):
        raise _damaged(home / RECORD_FILE) from None


def save_record(home: Path, record: RecoveryKeyRecord) -> None:
    (home / FOLDER).mkdir(mode=0o700, exist_ok=True)
    disk.write_atomically(home / RECORD_FILE, record.to_json())


def _damaged(file: Path | str) -> CpodError:
    return CpodError(f"{file} is damaged. Make a new recovery key with `cpod backup --new-recovery-key`.")
