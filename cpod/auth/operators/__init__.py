"""The people who approve destruction: their key files, and the roster that names them."""

from cpod.auth.operators.chain import (
    PublishedRoster,
    current_chain,
    current_roster,
    publish_roster,
    sync_rosters,
)
from cpod.auth.operators.keyfile import OperatorKeys

__all__ = [
    "OperatorKeys",
    "PublishedRoster",
    "current_chain",
    "current_roster",
    "publish_roster",
    "sync_rosters",
]
