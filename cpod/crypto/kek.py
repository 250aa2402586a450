"""A policy's key-encryption key.

wrap = version (1) | encapsulation | AES-256-GCM of the plaintext | HMAC (32)

Version 1 encapsulates a fresh AES key by RSA-OAEP-SHA256 (384). Version 2, the hybrid, adds an ML-KEM-768
ciphertext (1,088), and derives the AES key from both secrets, so that both schemes must fall.
"""

import hashlib
import hmac
import os
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import mlkem, padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

ALGORITHM = "rsa-3072"
HYBRID = "rsa-3072+ml-kem-768"

_VERSIONS = {ALGORITHM: b"\x01", HYBRID: b"\x02"}
_RSA_BITS = 3072
_RSA_END = 1 + _RSA_BITS // 8
_KEM_END = _RSA_END + 1088
_SEED_END = 1 + 64
_MAC_BYTES = 32
_OAEP = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), label=None)
_NONCE = bytes(12)  # Each AES key here encrypts one message only.
_SEAL_LABEL = b"cpod/kek-seal/v1"
_MAC_LABEL = b"cpod/kek-mac/v1"
_HYBRID_LABEL = b"cpod/kek-hybrid/v1"


class InvalidWrap(Exception):
    """The bytes were not made with this key and context. It never says which check failed."""


class Kek:
    def __init__(
        self, private_key: rsa.RSAPrivateKey, secret: bytes, kem_key: mlkem.MLKEM768PrivateKey | None = None
    ) -> None:
        self.algorithm = HYBRID if kem_key else ALGORITHM
        self._version = _VERSIONS[self.algorithm]
        self._kem_key = kem_key
        self._private_key = private_key
        self._public_key = private_key.public_key()
        self._secret = secret
        self._mac_key = _derive(secret, _MAC_LABEL)
        public = self._public_key.public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        if kem_key:
            public += kem_key.public_key().public_bytes_raw()
        self.id = hashlib.sha256(public).hexdigest()

    @classmethod
    def generate(cls, algorithm: str = ALGORITHM) -> Self:
        if algorithm not in _VERSIONS:
            raise ValueError(f"the algorithm must be {ALGORITHM} or {HYBRID}")
        kem_key = mlkem.MLKEM768PrivateKey.generate() if algorithm == HYBRID else None
        return cls(rsa.generate_private_key(65537, _RSA_BITS), os.urandom(32), kem_key)

    @classmethod
    def unseal(cls, secret: bytes, sealed: bytes) -> Self:
        try:
            pkcs8 = AESGCM(_derive(secret, _SEAL_LABEL)).decrypt(_NONCE, sealed, None)
        except InvalidTag:
            raise InvalidWrap from None
        kem_key = None
        if pkcs8.startswith(_VERSIONS[HYBRID]):  # DER starts with 0x30.
            kem_key, pkcs8 = mlkem.MLKEM768PrivateKey.from_seed_bytes(pkcs8[1:_SEED_END]), pkcs8[_SEED_END:]
        # Validation is slow, and the tag has just shown that this is a key we generated.
        key = serialization.load_der_private_key(pkcs8, None, unsafe_skip_rsa_key_validation=True)
        if not isinstance(key, rsa.RSAPrivateKey):
            raise InvalidWrap
        return cls(key, secret, kem_key)

    def seal(self) -> tuple[bytes, bytes]:
        """The secret to split, and the private key encrypted under it."""
        pkcs8 = self._private_key.private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        seed = self._version + self._kem_key.private_bytes_raw() if self._kem_key else b""
        return self._secret, AESGCM(_derive(self._secret, _SEAL_LABEL)).encrypt(_NONCE, seed + pkcs8, None)

    def wrap(self, plaintext: bytes, context: bytes) -> bytes:
        key = AESGCM.generate_key(256)
        head = self._version + self._public_key.encrypt(key, _OAEP)
        if self._kem_key:
            shared, ciphertext = self._kem_key.public_key().encapsulate()
            head += ciphertext
            key = self._combine(key, shared, head)
        body = head + AESGCM(key).encrypt(_NONCE, plaintext, context)
        return body + self._mac(body, context)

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

    def _combine(self, rsa_secret: bytes, kem_secret: bytes, head: bytes) -> bytes:
        """Binds both ciphertexts, and through the id both public keys."""
        bound = bytes.fromhex(self.id) + hashlib.sha256(head).digest()
        return _derive(kem_secret + rsa_secret, _HYBRID_LABEL + bound)

    def _mac(self, body: bytes, context: bytes) -> bytes:
        return hmac.digest(self._mac_key, len(context).to_bytes(8) + context + body, "sha256")


def _derive(secret: bytes, label: bytes) -> bytes:
    return HKDF(hashes.SHA256(), length=32, salt=None, info=label).derive(secret)
