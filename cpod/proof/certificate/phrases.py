"""Small phrases and facts that several parts of a certificate share."""

from collections.abc import Iterable

from cpod.proof.formats import Generation, Proof
from cpod_keystore.protocol.formats import Receipt


def counted(number: int, noun: str) -> str:
    """Returns a number with its noun, as in "1 store" or "1,200 records"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_time(time: str) -> str:
    return time.replace("T", " ").replace("Z", " UTC")


def join_distinct(texts: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(texts))


def receipts_of(*generations: Generation) -> list[Receipt]:
    return [logged.entry for generation in generations for logged in generation.receipts]


def threshold_reached_at(generation: Generation) -> str:
    """Returns the time of the receipt after which too few fragments remained to rebuild the key."""
    times = sorted(receipt.destroyed_at for receipt in receipts_of(generation))
    return times[generation.manifest.entry.receipts_needed - 1]


def destroyed_at(proof: Proof) -> str:
    """Returns the time from which none of the proof's keys could be rebuilt."""
    return max(map(threshold_reached_at, proof.generations))
