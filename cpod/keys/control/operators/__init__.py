"""The people who approve destruction: their key files, and the roster that names them."""

from cpod.keys.control.operators.chain import Enacted, current_chain, current_roster, enact, spread
from cpod.keys.control.operators.keyfile import Unlocked

__all__ = ["Enacted", "Unlocked", "current_chain", "current_roster", "enact", "spread"]
