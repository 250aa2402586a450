"""What every cpod process does before it touches a key."""

from cpod_keystore.hardening import harden as keep_private

__all__ = ["keep_private"]
