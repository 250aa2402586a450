"""The people who approve destruction: their key files, and the roster that names them."""

from cpod.auth.operators.chain import Enacted, current_chain, current_roster, enact, spread
from cpod.auth.operators.keyfile import Unlocked

__all__ = ["Enacted", "Unlocked", "current_chain", "current_roster", "enact", "spread"]
