"""Short-lived JWTs that a client can use in place of its client token.

A JWT carries the client token's recipient key, encrypted. Its signature alone admits nobody: the key inside
must be the client token's, and no stored secret yields that.
"""

import secrets
from collections.abc import Mapping
from typing import Any

import jwt
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from jwt.utils import base64url_encode

DEFAULT_SECONDS = 900
MAX_SECONDS = 3600
MAX_LENGTH = 1024
_ALGORITHM = "HS256"
_TYPE = "cpod1+jwt"
_NONCE_BYTES = 12
# The first segment of every JWT that cpod issues.
PREFIX = base64url_encode(f'{{"alg":"{_ALGORITHM}","typ":"{_TYPE}"}}'.encode()).decode() + "."


class BadJwt(ValueError):
    """The text is not a JWT that this deployment issued."""


def hour_of(seconds: float) -> int:
    """Returns the hour since 1970 of a Unix time, which names the secret of the JWTs that expire then.

    Once that hour is over, the secret can be deleted.
    """
    return int(seconds // 3600)


def new_secret() -> bytes:
    return secrets.token_bytes(32)


def issue_jwt(secret: bytes, client_id: str, recipient_key: X25519PrivateKey, expires: int) -> str:
    """Returns a JWT that is signed, and has its recipient key encrypted, with keys derived from `secret`."""
    nonce = secrets.token_bytes(_NONCE_BYTES)
    wrapped = _cipher(secret).encrypt(nonce, recipient_key.private_bytes_raw(), client_id.encode())
    claims = {"sub": client_id, "exp": expires, "key": (nonce + wrapped).hex()}
    return jwt.encode(claims, _subkey(secret, b"sign"), _ALGORITHM, {"typ": _TYPE})


def unverified_expiry(text: str) -> int:
    """Returns the expiry that a JWT states, without checking it. It says which secret to check with."""
    expires = _decode(text, b"", {"verify_signature": False}).get("exp")
    if type(expires) is not int or not 0 <= expires < 2**53:
        raise BadJwt
    return expires


def recipient_key_in(text: str, secret: bytes) -> X25519PrivateKey:
    """Checks a JWT's signature, and returns its recipient key. Raises BadJwt.

    The caller checks the expiry, since it may keep the result for later requests.
    """
    claims = _decode(text, _subkey(secret, b"sign"), {"verify_exp": False, "require": ["sub", "exp", "key"]})
    try:
        wrapped, subject = bytes.fromhex(claims["key"]), claims["sub"].encode()
        raw = _cipher(secret).decrypt(wrapped[:_NONCE_BYTES], wrapped[_NONCE_BYTES:], subject)
        return X25519PrivateKey.from_private_bytes(raw)
    except (InvalidTag, TypeError, ValueError):
        raise BadJwt from None


def _decode(text: str, key: bytes, options: Any) -> Mapping[str, Any]:
    if len(text) > MAX_LENGTH or not text.isascii() or not text.startswith(PREFIX):
        raise BadJwt
    try:
        return jwt.decode(text, key, algorithms=[_ALGORITHM], options=options)
    except (jwt.PyJWTError, RecursionError):
        raise BadJwt from None


def _cipher(secret: bytes) -> AESGCM:
    return AESGCM(_subkey(secret, b"wrap"))


def _subkey(secret: bytes, use: bytes) -> bytes:
    return HKDFExpand(hashes.SHA256(), 32, b"cpod jwt v1 " + use).derive(secret)
