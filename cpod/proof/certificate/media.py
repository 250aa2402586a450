"""What a certificate says about the media on which the fragments were kept, as the receipts state it."""

from collections import Counter

from cpod.proof.certificate.phrases import counted, receipts_of
from cpod.proof.formats import Generation, Proof

NAMES = {"file": "file", "pkcs11": "PKCS#11"}

_METHODS = {
    "file": "file overwritten with ones, random bytes and zeros",
    "pkcs11": "own key destroyed in a PKCS#11 token, then file overwritten",
}


def describe_media(proof: Proof) -> str:
    """Returns the paragraph on how the fragments were destroyed, for the top of the certificate."""
    counts = _count_by_medium(*proof.generations)
    if not counts["pkcs11"]:
        return "The fragments were destroyed by overwriting files, which may leave old blocks on a disk."
    if not counts["file"]:
        return "Each store that signed states that it destroyed its fragment's key in a PKCS#11 token."
    which = "the key" if len(proof.generations) == 1 else "every key"
    enough = all(
        _count_by_medium(each)["pkcs11"] >= each.manifest.entry.receipts_needed for each in proof.generations
    )
    return (
        f"The stores state that they destroyed {counted(counts['pkcs11'], 'fragment')} by destroying keys in "
        f"PKCS#11 tokens, and {counts['file']:,} by overwriting files. "
        + (
            f"Those in tokens are enough to end {which}."
            if enough
            else f"Those in tokens are too few to end {which}, so this also rests on the overwriting."
        )
    )


def describe_methods(proof: Proof) -> str:
    """Returns the number of fragments for each method of destruction, for the NIST fields."""
    counts = _count_by_medium(*proof.generations)
    return ". ".join(f"{counted(counts[name], 'fragment')}: {_METHODS[name]}" for name in sorted(counts))


def _count_by_medium(*generations: Generation) -> Counter[str]:
    return Counter(receipt.medium for receipt in receipts_of(*generations))
