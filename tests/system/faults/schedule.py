"""Which faults happen, in what order and for how long. It follows from the seed alone."""

import random
from typing import NamedTuple

CATALOG_LOSS, HOME_LOSS = "lose catalog", "lose home"
LOSSES = (CATALOG_LOSS, HOME_LOSS)  # Each has a wave to itself.
KINDS = (
    *(f"{action} {target}" for target in ("proxy", "store", "quorum") for action in ("kill", "stall")),
    *(f"{action} {target}" for target in ("postgres", "upstream", "command") for action in ("kill", "stall")),
    "mute upstream",
    "promote postgres",
    *(f"fill {target}" for target in ("home", "backups", "store")),
    *LOSSES,
)
# Shorter and longer than a lease. The last also outlasts the timeouts for stores.
_SECONDS, _WEIGHTS = (0.1, 0.4, 1.0, 2.5, 12.0), (35, 35, 18, 11, 1)
_QUORUM_SECONDS = 2.0  # Until a lease ends, a proxy does not miss the stores.
_FULL_SECONDS = 1.0  # Long enough for something to be written.
_MOST_AT_ONCE = 5


class Fault(NamedTuple):
    kind: str
    parts: tuple[str, ...]  # What it strikes.
    delay: float  # From the start of its wave.
    seconds: float


def waves(seed, count, kinds=KINDS):
    """Lists of faults that overlap. `kinds` are dealt like a deck of cards, which may have some twice."""
    chance, deck, dealt = random.Random(seed), [], [[]]
    for number in range(count):
        deck = deck or chance.sample(kinds, len(kinds))
        kind = deck.pop()
        action, target = kind.split()
        seconds = chance.choices(_SECONDS, _WEIGHTS)[0]
        if number < len(set(kinds)):  # A short run stays short.
            seconds = min(seconds, 1.0)
        if target == "quorum":
            seconds = max(seconds, _QUORUM_SECONDS)
        parts = _parts(target, chance)
        if action == "fill":  # So that a process can be killed and started while its disk is full.
            parts, seconds = tuple(f"{part} disk" for part in parts), max(seconds, _FULL_SECONDS)
        fault = Fault(kind, parts, round(chance.uniform(0, 0.5), 2), seconds)
        if not any(_has_room(wave, fault) for wave in dealt[-3:]):
            dealt.append([])
        next(wave for wave in dealt[-3:] if _has_room(wave, fault)).append(fault)
    return dealt


def _has_room(wave, fault):
    if any(each.kind in LOSSES for each in (fault, *wave)):
        return not wave
    return len(wave) < _MOST_AT_ONCE and all(set(fault.parts).isdisjoint(other.parts) for other in wave)


def _parts(target, chance):
    if target == "proxy":
        return (f"proxy-{chance.randint(1, 2)}",)
    if target in ("store", "quorum"):
        return tuple(f"store-{n}" for n in chance.sample(range(1, 6), 1 if target == "store" else 3))
    return (target,)
