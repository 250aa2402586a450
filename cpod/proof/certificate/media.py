"""What a certificate says about the media on which the fragments were kept, as the receipts state it."""

from collections import Counter

from cpod.proof.formats import Generation, Proof
from cpod.proof.phrases import counted, receipts_of
from cpod_keystore.protocol.formats import is_key_service

_NAMES = {"pkcs11": "PKCS#11", "transit": "Transit", "aws-kms": "AWS KMS"}

# What each key service may keep of a deleted key.
_REMAINS = {
    "transit": "Snapshots of OpenBao's or Vault's storage that were taken before then still have the keys, "
    "and restoring one brings them back.",
    "aws-kms": "AWS KMS offers no snapshots, and deletes imported key material with no waiting period. Only "
    "someone who copied that material when it was imported could import it again.",
}

_METHODS = {
    "file": "file overwritten with ones, random bytes and zeros",
    "pkcs11": "own key destroyed in a PKCS#11 token, then file overwritten",
}


def describe_media(proof: Proof) -> str:
    """Returns the paragraph on how the fragments were destroyed, by the listed receipts."""
    counts = _count_by_medium(*proof.generations)
    if any(map(is_key_service, counts)):
        return _describe_with_services(proof, counts)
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
    return ". ".join(f"{counted(counts[name], 'fragment')}: {_method(name)}" for name in sorted(counts))


def name_of(medium: str) -> str:
    return _NAMES.get(medium, medium)


def _method(medium: str) -> str:
    return _METHODS.get(medium, f"own key deleted in the key service {name_of(medium)}")


def _describe_with_services(proof: Proof, counts: Counter[str]) -> str:
    services = sorted(filter(is_key_service, counts))
    ways = [f"{counted(counts[name], 'fragment')} by deleting keys in {name_of(name)}" for name in services]
    for name, way in (("pkcs11", "destroying keys in PKCS#11 tokens"), ("file", "overwriting files")):
        if counts[name]:
            ways.append(f"{counts[name]:,} by {way}")
    sentences = [f"The stores state that they destroyed {', and '.join(ways)}."]
    sentences += [
        _REMAINS.get(name, f"Earlier snapshots of {name} may still have the keys.") for name in services
    ]
    if counts["file"]:
        enough = all(
            len(each.receipts) - _count_by_medium(each)["file"] >= each.manifest.entry.receipts_needed
            for each in proof.generations
        )
        sentences.append(f"This {'does not rest' if enough else 'also rests'} on the overwriting.")
    return " ".join(sentences)


def _count_by_medium(*generations: Generation) -> Counter[str]:
    return Counter(receipt.medium for receipt in receipts_of(*generations))
