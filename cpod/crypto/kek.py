"""A policy's key-encryption key.

wrap = version (1) | RSA-OAEP-SHA256 of a fresh AES key (384) | AES-256-GCM of the plaintext | HMAC (32)
"""

import hashlib
import hmac
import os
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

ALGORITHM = "rsa-3072"

_VERSION = b"\x01"
_RSA_BITS = 3072
_RSA_END = len(_VERSION) + _RSA_BITS // 8
_MAC_BYTES = 32
_OAEP = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), label=None)
_NONCE = bytes(12)  # Each AES key here encrypts one message only.
_SEAL_LABEL = b"cpod/kek-seal/v1"
_MAC_LABEL = b"cpod/kek-mac/v1"


class InvalidWrap(Exception):
    """The bytes were not made with this key and context. It never says which check failed."""


class Kek:
    def __init__(self, private_key: rsa.RSAPrivateKey, secret: bytes) -> None:
        self._private_key = private_key
        self._public_key = private_key.public_key()
        self._secret = secret
        self._mac_key = _derive(secret, _MAC_LABEL)
        public = self._public_key.public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        self.id = hashlib.sha256(public).hexdigest()

    @classmethod
    def generate(cls) -> Self:
        return cls(rsa.generate_private_key(65537, _RSA_BITS), os.urandom(32))

    @classmethod
    def unseal(cls, secret: bytes, sealed: bytes) -> Self:
        try:
            pkcs8 = AESGCM(_derive(secret, _SEAL_LABEL)).decrypt(_NONCE, sealed, None)
        except InvalidTag:
            raise InvalidWrap from None
        # Validation is slow, and the tag has just shown that this is a key we generated.
        key = serialization.load_der_private_key(pkcs8, None, unsafe_skip_rsa_key_validation=True)
        if not isinstance(key, rsa.RSAPrivateKey):
            raise InvalidWrap
        return cls(key, secret)

    def seal(self) -> tuple[bytes, bytes]:
        """The secret to split, and the private key encrypted under it."""
        pkcs8 = self._private_key.private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return self._secret, AESGCM(_derive(self._secret, _SEAL_LABEL)).encrypt(_NONCE, pkcs8, None)

    def wrap(self, plaintext: bytes, context: bytes) -> bytes:
        key = AESGCM.generate_key(256)
        body = (
            _VERSION + self._public_key.encrypt(key, _OAEP) + AESGCM(key).encrypt(_NONCE, plaintext, context)
        )
        return body + self._mac(body, context)

    def unwrap(self, blob: bytes, context: bytes) -> bytes:
        body, mac = blob[:-_MAC_BYTES], blob[-_MAC_BYTES:]
        # The MAC comes first: knowing the public key is not enough to plant a page or to probe RSA.
        if not hmac.compare_digest(mac, self._mac(body, context)) or not body.startswith(_VERSION):
            raise InvalidWrap
        try:
            key = self._private_key.decrypt(body[len(_VERSION) : _RSA_END], _OAEP)
            return AESGCM(key).decrypt(_NONCE, body[_RSA_END:], context)
        except (InvalidTag, ValueError):
            raise InvalidWrap from None

    def _mac(self, body: bytes, context: bytes) -> bytes:
        return hmac.digest(self._mac_key, len(context).to_bytes(8) + context + body, "sha256")


def _derive(secret: bytes, label: bytes) -> bytes:
    return HKDF(hashes.SHA256(), length=32, salt=None, info=label).derive(secret)
