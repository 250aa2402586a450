"""The people who approve destruction: their key files, and the roster that names them."""

from cpod.keys.operators.keyfile import Unlocked

__all__ = ["Unlocked"]
