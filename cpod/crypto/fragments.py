"""Splitting a KEK into fragments, any k of which give it back.

fragment = version (1) | share index (1) | Shamir share of the secret (32) | the KEK, wrapped by the secret
"""

from collections.abc import Sequence

from Crypto.Protocol.SecretSharing import Shamir

from cpod.crypto.kek import InvalidWrap, Kek, LockedKek

_VERSION = 1
_SHARE = slice(2, 34)


def split(kek: Kek, k: int, n: int) -> list[bytes]:
    """The fragments with indexes 1 to n, in that order."""
    secret, wrapped = kek.to_wrapped()
    shares = Shamir.split(k, n, secret, ssss=True)
    return [bytes([_VERSION, index]) + share + wrapped for index, share in shares]


def combine(fragments: Sequence[bytes]) -> Kek | LockedKek:
    """Rebuilds a KEK from exactly k of its fragments. Anything else raises `InvalidWrap`."""
    if not fragments or any(len(part) <= _SHARE.stop or part[0] != _VERSION for part in fragments):
        raise InvalidWrap
    try:
        secret = Shamir.combine([(part[1], part[_SHARE]) for part in fragments], ssss=True)
    except ValueError:
        raise InvalidWrap from None
    return Kek.from_wrapped(secret, fragments[0][_SHARE.stop :])
