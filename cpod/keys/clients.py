"""Client tokens."""

from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey


@dataclass(frozen=True, slots=True)
class Presented:
    holder_key: X25519PrivateKey = field(repr=False)
