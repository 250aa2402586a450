"""Small phrases and facts that the verdict and the certificate share."""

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


def skipped_before(proof: Proof, generation: Generation) -> str | None:
    """Names the generations just before this one that only the stores' spans cover, if there are any."""
    last = generation.manifest.entry.generation - 1
    first = 1 + max((each.generation for each in proof.manifests if each.generation <= last), default=0)
    if first > last:
        return None
    return f"Generation {last:,}" if first == last else f"Generations {first:,} to {last:,}"
