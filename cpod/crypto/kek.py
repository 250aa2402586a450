"""A policy's key-encryption key.

wrap = version (1) | encapsulation | AES-256-GCM of the plaintext | HMAC (32)

Version 1 encapsulates a fresh AES key by RSA-OAEP-SHA256 (384). Version 2, the hybrid, adds an ML-KEM-768
ciphertext (1,088), and derives the AES key from both secrets, so that both schemes must fall.

Fragments carry one of these, encrypted under the secret that they share:

    PKCS#8                                                             RSA
    2 | ML-KEM seed (64) | PKCS#8                                      hybrid
    3 | length (2) | public keys | either of the above, locked         sealed, with an access key
"""

import hashlib
import hmac
import os
from functools import cached_property
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import mlkem, padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from cpod.crypto import access
from cpod.crypto.access import AccessKey, WrongKey

ALGORITHM = "rsa-3072"
HYBRID = "rsa-3072+ml-kem-768"

_VERSIONS = {ALGORITHM: b"\x01", HYBRID: b"\x02"}
_RSA_BITS = 3072
_RSA_END = 1 + _RSA_BITS // 8
_KEM_END = _RSA_END + 1088
_KEM_PUBLIC_BYTES = 1184
_LOCKED = b"\x03"
_SEED_END = 1 + 64
_MAC_BYTES = 32
_OAEP = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), label=None)
_NONCE = bytes(12)  # Each AES key here encrypts one message only.
_SEAL_LABEL = b"cpod/kek-seal/v1"
_MAC_LABEL = b"cpod/kek-mac/v1"
_WITNESS_LABEL = b"cpod/kek-witness/v1"
_HYBRID_LABEL = b"cpod/kek-hybrid/v1"


class InvalidWrap(Exception):
    """The bytes were not made with this key and context. It never says which check failed."""


class WrappingKey:
    """The half of a KEK that wraps."""

    def __init__(
        self, public_key: rsa.RSAPublicKey, secret: bytes, kem_public: mlkem.MLKEM768PublicKey | None
    ) -> None:
        self.algorithm = HYBRID if kem_public else ALGORITHM
        self._version = _VERSIONS[self.algorithm]
        self._public_key = public_key
        self._kem_public = kem_public
        self._secret = secret
        self._mac_key = _derive(secret, _MAC_LABEL)
        self._public = public_key.public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        ) + (kem_public.public_bytes_raw() if kem_public else b"")
        self.id = hashlib.sha256(self._public).hexdigest()

    def wrap(self, plaintext: bytes, context: bytes) -> bytes:
        key = AESGCM.generate_key(256)
        head = self._version + self._public_key.encrypt(key, _OAEP)
        if self._kem_public:
            shared, ciphertext = self._kem_public.encapsulate()
            head += ciphertext
            key = self._combine(key, shared, head)
        body = head + AESGCM(key).encrypt(_NONCE, plaintext, context)
        return body + self._mac(body, context)

    def _combine(self, rsa_secret: bytes, kem_secret: bytes, head: bytes) -> bytes:
        """Binds both ciphertexts, and through the id both public keys."""
        bound = bytes.fromhex(self.id) + hashlib.sha256(head).digest()
        return _derive(kem_secret + rsa_secret, _HYBRID_LABEL + bound)

    def _mac(self, body: bytes, context: bytes) -> bytes:
        return hmac.digest(self._mac_key, len(context).to_bytes(8) + context + body, "sha256")


class Kek(WrappingKey):
    def __init__(
        self,
        private_key: rsa.RSAPrivateKey,
        secret: bytes,
        kem_key: mlkem.MLKEM768PrivateKey | None = None,
        access_key: str | None = None,
    ) -> None:
        super().__init__(private_key.public_key(), secret, kem_key.public_key() if kem_key else None)
        self._kem_key = kem_key
        self._private_key = private_key
        self.access_key = access_key
        # In a wrap's context, this shows that more than the fragments went into making it.
        self.witness = _derive(self._private(), _WITNESS_LABEL) if access_key else b""

    @classmethod
    def generate(cls, algorithm: str = ALGORITHM) -> Self:
        if algorithm not in _VERSIONS:
            raise ValueError(f"the algorithm must be {ALGORITHM} or {HYBRID}")
        kem_key = mlkem.MLKEM768PrivateKey.generate() if algorithm == HYBRID else None
        return cls(rsa.generate_private_key(65537, _RSA_BITS), os.urandom(32), kem_key)

    @staticmethod
    def from_wrapped(secret: bytes, sealed: bytes) -> "Kek | LockedKek":
        try:
            content = AESGCM(_derive(secret, _SEAL_LABEL)).decrypt(_NONCE, sealed, None)
        except InvalidTag:
            raise InvalidWrap from None
        return LockedKek(secret, content) if content.startswith(_LOCKED) else _load(content, secret)

    def locked_by(self, access_key: str) -> "Kek":
        """The same key, whose fragments will need the access key too. It gets a secret of its own."""
        return Kek(self._private_key, os.urandom(32), self._kem_key, access_key)

    def to_wrapped(self) -> tuple[bytes, bytes]:
        """The secret to split, and the private key encrypted under it."""
        return self._secret, self._sealed

    @cached_property
    def _sealed(self) -> bytes:
        """Made once: locking is randomised, and the nonce allows one message."""
        content = self._private()
        if self.access_key:
            locked = access.lock(self.access_key, content)
            content = _LOCKED + len(self._public).to_bytes(2) + self._public + locked
        return AESGCM(_derive(self._secret, _SEAL_LABEL)).encrypt(_NONCE, content, None)

    def unwrap(self, blob: bytes, context: bytes) -> bytes:
        body, mac = blob[:-_MAC_BYTES], blob[-_MAC_BYTES:]
        # The MAC comes first: knowing the public key is not enough to plant a page or to probe RSA.
        if not hmac.compare_digest(mac, self._mac(body, context)) or not body.startswith(self._version):
            raise InvalidWrap
        try:
            key = self._private_key.decrypt(body[1:_RSA_END], _OAEP)
            end = _KEM_END if self._kem_key else _RSA_END
            if self._kem_key:
                key = self._combine(key, self._kem_key.decapsulate(body[_RSA_END:end]), body[:end])
            return AESGCM(key).decrypt(_NONCE, body[end:], context)
        except (InvalidTag, ValueError):
            raise InvalidWrap from None

    def _private(self) -> bytes:
        pkcs8 = self._private_key.private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return (self._version + self._kem_key.private_bytes_raw() if self._kem_key else b"") + pkcs8


class LockedKek(WrappingKey):
    """All that a sealed generation's fragments give. It wraps, and cannot unwrap."""

    def __init__(self, secret: bytes, content: bytes) -> None:
        end = 3 + int.from_bytes(content[1:3])
        public, self._locked = content[3:end], content[end:]
        kem_public = None
        try:
            if len(public) > _KEM_PUBLIC_BYTES:
                kem_public = mlkem.MLKEM768PublicKey.from_public_bytes(public[-_KEM_PUBLIC_BYTES:])
                public = public[:-_KEM_PUBLIC_BYTES]
            key = serialization.load_der_public_key(public)
        except ValueError:
            raise InvalidWrap from None
        if not isinstance(key, rsa.RSAPublicKey):
            raise InvalidWrap
        super().__init__(key, secret, kem_public)

    def unlock(self, access_key: AccessKey) -> Kek:
        try:
            kek = _load(access_key.unlock(self._locked), self._secret, access_key.public)
        except (WrongKey, ValueError):
            raise InvalidWrap from None
        if kek.id != self.id:
            raise InvalidWrap
        return kek


def _load(private: bytes, secret: bytes, access_key: str | None = None) -> Kek:
    kem_key = None
    if private.startswith(_VERSIONS[HYBRID]):  # DER starts with 0x30.
        kem_key, private = mlkem.MLKEM768PrivateKey.from_seed_bytes(private[1:_SEED_END]), private[_SEED_END:]
    # Validation is slow, and a tag has just shown that this is a key we generated.
    key = serialization.load_der_private_key(private, None, unsafe_skip_rsa_key_validation=True)
    if not isinstance(key, rsa.RSAPrivateKey):
        raise InvalidWrap
    return Kek(key, secret, kem_key, access_key)


def _derive(secret: bytes, label: bytes) -> bytes:
    return HKDF(hashes.SHA256(), length=32, salt=None, info=label).derive(secret)
