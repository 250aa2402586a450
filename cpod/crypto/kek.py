"""A policy's key-encryption key (KEK), which wraps its key pages and its index key.

wrap = version (1) | encapsulation | AES-256-GCM of the plaintext | HMAC (32)

Version 1 encapsulates a fresh AES key by RSA-OAEP-SHA256 (384). Version 2, the hybrid, adds an ML-KEM-768
ciphertext (1,088), and derives the AES key from both secrets, so that an attacker must break both schemes.

Fragments carry the private key in one of these forms, wrapped by the secret that they share:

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
_SELF_WRAP_LABEL = b"cpod/kek-seal/v1"
_MAC_LABEL = b"cpod/kek-mac/v1"
_UNLOCK_PROOF_LABEL = b"cpod/kek-witness/v1"
_HYBRID_LABEL = b"cpod/kek-hybrid/v1"


class InvalidWrap(Exception):
    """The bytes were not made with this key and context. It never says which check failed."""


class WrappingKey:
    """The part of a KEK that can wrap: its public keys, and the secret that authenticates each wrap.

    `id` is the hash of the public keys, by which manifests and stores name the key.
    """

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
        """Encrypts key material. It can be unwrapped only with the same `context`."""
        key = AESGCM.generate_key(256)
        head = self._version + self._public_key.encrypt(key, _OAEP)
        if self._kem_public:
            shared, ciphertext = self._kem_public.encapsulate()
            head += ciphertext
            key = self._combine(key, shared, head)
        body = head + AESGCM(key).encrypt(_NONCE, plaintext, context)
        return body + self._mac(body, context)

    def _combine(self, rsa_secret: bytes, kem_secret: bytes, head: bytes) -> bytes:
        """The AES key of a hybrid wrap, bound to both ciphertexts and, by the id, to both public keys."""
        bound = bytes.fromhex(self.id) + hashlib.sha256(head).digest()
        return _derive(kem_secret + rsa_secret, _HYBRID_LABEL + bound)

    def _mac(self, body: bytes, context: bytes) -> bytes:
        return hmac.digest(self._mac_key, len(context).to_bytes(8) + context + body, "sha256")


class Kek(WrappingKey):
    """One generation of a policy's key, whole, so that it can both wrap and unwrap.

    It exists only in memory. What is stored is its fragments: see `fragments.py`. For a sealed policy,
    `access_key` is the public key that locks the private key inside them.
    """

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
        # A sealed generation's fragments are enough to wrap. Adding this to a wrap's context shows that its
        # maker had also unlocked the key. It is empty, and so adds nothing, if the policy is not sealed.
        self.unlock_proof = _derive(self._private_bytes(), _UNLOCK_PROOF_LABEL) if access_key else b""

    @classmethod
    def generate(cls, algorithm: str = ALGORITHM) -> Self:
        if algorithm not in _VERSIONS:
            raise ValueError(f"the algorithm must be {ALGORITHM} or {HYBRID}")
        kem_key = mlkem.MLKEM768PrivateKey.generate() if algorithm == HYBRID else None
        return cls(rsa.generate_private_key(65537, _RSA_BITS), os.urandom(32), kem_key)

    @staticmethod
    def from_wrapped(secret: bytes, wrapped: bytes) -> "Kek | LockedKek":
        """The inverse of `to_wrapped`. A sealed policy's key comes back locked."""
        try:
            content = AESGCM(_derive(secret, _SELF_WRAP_LABEL)).decrypt(_NONCE, wrapped, None)
        except InvalidTag:
            raise InvalidWrap from None
        return LockedKek(secret, content) if content.startswith(_LOCKED) else _load(content, secret)

    def locked_by(self, access_key: str) -> "Kek":
        """The same key, but its fragments will need this access key too. It gets a secret of its own."""
        return Kek(self._private_key, os.urandom(32), self._kem_key, access_key)

    def to_wrapped(self) -> tuple[bytes, bytes]:
        """The secret to split among the stores, and the private key wrapped by that secret."""
        return self._secret, self._wrapped

    @cached_property
    def _wrapped(self) -> bytes:
        """The wrapped private key, made only once: locking is random, and the nonce allows one message."""
        content = self._private_bytes()
        if self.access_key:
            locked = access.lock(self.access_key, content)
            content = _LOCKED + len(self._public).to_bytes(2) + self._public + locked
        return AESGCM(_derive(self._secret, _SELF_WRAP_LABEL)).encrypt(_NONCE, content, None)

    def unwrap(self, blob: bytes, context: bytes) -> bytes:
        """The plaintext of a wrap. Raises InvalidWrap unless this key made it, with this context."""
        body, mac = blob[:-_MAC_BYTES], blob[-_MAC_BYTES:]
        # The MAC is checked first, so the public key is not enough to plant a page or to probe RSA.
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

    def _private_bytes(self) -> bytes:
        pkcs8 = self._private_key.private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return (self._version + self._kem_key.private_bytes_raw() if self._kem_key else b"") + pkcs8


class LockedKek(WrappingKey):
    """All that a sealed policy's fragments give without the access key. It can wrap, but not unwrap."""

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
        """The whole key. Raises InvalidWrap if this is not its access key."""
        try:
            kek = _load(access_key.unlock(self._locked), self._secret, access_key.public)
        except (WrongKey, ValueError):
            raise InvalidWrap from None
        if kek.id != self.id:
            raise InvalidWrap
        return kek


def _load(private: bytes, secret: bytes, access_key: str | None = None) -> Kek:
    """The key whose `_private_bytes` these are."""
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
