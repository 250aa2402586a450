"""RSA-3072 keys for a millisecond each. They share primes, so they are fit for tests alone.

Each key of a run, in whichever process, is the next pair of primes from one growing file: 60 primes give
1,770 keys, and no key comes twice.
"""

import math
from pathlib import Path
from unittest import mock

from cryptography.hazmat.primitives.asymmetric import rsa

VARIABLE = "TEST_KEY_POOL"  # The file's path.
_EXPONENT, _BITS = 65537, 3072
_GENERATE = rsa.generate_private_key


def pooled_keys(path):
    """A patch under which keys come from the pool."""

    def generate(public_exponent, key_size):
        if (public_exponent, key_size) != (_EXPONENT, _BITS):
            return _GENERATE(public_exponent, key_size)
        return _key_of(*_next_pair(Path(path)))

    return mock.patch.object(rsa, "generate_private_key", generate)


def _next_pair(path):
    """The file only grows, by single writes, since tests kill processes at any moment."""
    with path.with_suffix(".count").open("ab", buffering=0) as count:
        count.write(b".")
        number = count.tell() - 1
    later = (1 + math.isqrt(1 + 8 * number)) // 2
    earlier = number - later * (later - 1) // 2
    path.touch()
    while len(primes := path.read_text().split("\n")[:-1]) <= later:
        fresh = _GENERATE(_EXPONENT, _BITS).private_numbers()
        with path.open("ab", buffering=0) as file:
            file.write(f"{fresh.p}\n{fresh.q}\n".encode())
    return int(primes[earlier]), int(primes[later])


def _key_of(p, q):
    d = pow(_EXPONENT, -1, math.lcm(p - 1, q - 1))
    remainders = rsa.rsa_crt_dmp1(d, p), rsa.rsa_crt_dmq1(d, q), rsa.rsa_crt_iqmp(p, q)
    numbers = rsa.RSAPrivateNumbers(p, q, d, *remainders, rsa.RSAPublicNumbers(_EXPONENT, p * q))
    return numbers.private_key(unsafe_skip_rsa_key_validation=True)
