"""The access key of a sealed policy's generation.

It is an X25519 pair. The KEK is locked with the public half before it is split, so the fragments alone cannot
decrypt anything. The private half is stored only wrapped, once for each recipient.

Locking and wrapping are HPKE (RFC 9180) in base mode, with X25519, HKDF-SHA256 and AES-256-GCM.
"""

import hmac
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_RECIPIENT_LABEL = b"cpod/access-holder/v1"
_LOCK_LABEL = b"cpod/access-lock/v1"
_MAC_LABEL = b"cpod/access-mac/v1"


class WrongKey(Exception):
    """The bytes were not wrapped for this key."""


def public_key_hex(key: X25519PrivateKey) -> str:
    return key.public_key().public_bytes_raw().hex()


def lock(access_key: str, plaintext: bytes) -> bytes:
    """Encrypts a KEK's private key to an access key's public half (hex). `AccessKey.unlock` undoes it."""
    return _encrypt(access_key, plaintext, _LOCK_LABEL)


class AccessKey:
    """The private half of an access key. `public` is the other half, in hex."""

    def __init__(self, private_key: X25519PrivateKey) -> None:
        self._private_key = private_key
        self.public = public_key_hex(private_key)

    @classmethod
    def generate(cls) -> Self:
        return cls(X25519PrivateKey.generate())

    @classmethod
    def unwrap(cls, public: str, wrapped: bytes, recipient_key: X25519PrivateKey) -> Self:
        """The access key that was wrapped for this recipient. Raises WrongKey otherwise.

        Anyone can wrap something for a recipient, so what is inside counts only if it is the private half of
        `public`.
        """
        raw = _decrypt(recipient_key, wrapped, _RECIPIENT_LABEL + bytes.fromhex(public))
        if len(raw) != 32 or (key := cls(X25519PrivateKey.from_private_bytes(raw))).public != public:
            raise WrongKey
        return key

    def wrap_for(self, recipient: str) -> bytes:
        """Wraps the private half for a recipient's X25519 public key, given in hex."""
        label = _RECIPIENT_LABEL + bytes.fromhex(self.public)
        return _encrypt(recipient, self._private_key.private_bytes_raw(), label)

    def unlock(self, locked: bytes) -> bytes:
        return _decrypt(self._private_key, locked, _LOCK_LABEL)

    def mac(self, message: bytes) -> str:
        """An HMAC of the message, which only a recipient can make or check."""
        derivation = HKDF(hashes.SHA256(), length=32, salt=None, info=_MAC_LABEL)
        return hmac.digest(derivation.derive(self._private_key.private_bytes_raw()), message, "sha256").hex()


def _encrypt(public: str, plaintext: bytes, label: bytes) -> bytes:
    return _SUITE.encrypt(plaintext, X25519PublicKey.from_public_bytes(bytes.fromhex(public)), label)


def _decrypt(key: X25519PrivateKey, ciphertext: bytes, label: bytes) -> bytes:
    try:
        return _SUITE.decrypt(ciphertext, key, label)
    except (InvalidTag, ValueError):
        raise WrongKey from None
