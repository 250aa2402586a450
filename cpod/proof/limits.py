"""The limits of a proof: fixed sentences that say what it cannot show, each with its condition.

The sentences and their order are part of the format. The verifier compares them with the proof's own, so
changing one makes existing proofs invalid.
"""

from collections import Counter
from collections.abc import Callable

from cpod.proof.coverage import ScanStatus, scan_status_of, was_once_clear
from cpod.proof.disclosures import Export, Release
from cpod.proof.erasure_requests import are_all_keys_tracked, list_requests
from cpod.proof.formats import Gap, Proof
from cpod_keystore.protocol.formats import LOCAL_ZONE, Order, is_key_service

_HYBRID = "rsa-3072+ml-kem-768"


def limits_of(proof: Proof) -> tuple[str, ...]:
    """Returns the sentences that this proof must state."""
    return tuple(sentence for applies, sentence in LIMITS.values() if applies(proof))


def is_witnessed(proof: Proof) -> bool:
    """Whether most of the last generation's stores countersigned the checkpoint.

    An honest store countersigns only one version of the log, so two versions cannot both have a majority.
    """
    newest = proof.manifests[-1]
    witnesses = {cosignature.store for cosignature in proof.cosignatures}
    return 2 * sum(placement.store in witnesses for placement in newest.placements) > newest.n


def _zones(proof: Proof) -> set[str]:
    return {placement.zone for manifest in proof.manifests for placement in manifest.placements}


def _has_network_stores(proof: Proof) -> bool:
    return _zones(proof) != {LOCAL_ZONE}


def _one_zone_sufficed(proof: Proof) -> bool:
    """Whether one zone had k fragments of some key."""
    return _has_network_stores(proof) and any(
        max(Counter(placement.zone for placement in manifest.placements).values()) >= manifest.k
        for manifest in proof.manifests
    )


def _has_unrecorded_keys(proof: Proof) -> bool:
    """Whether an order is about keys of which the proof has no manifest."""
    digests = {manifest.digest() for manifest in proof.manifests}
    return any(digests.isdisjoint(order.manifests) for order in proof.events_of(Order))


def _media(proof: Proof) -> set[str]:
    return {receipt.entry.medium for each in proof.generations for receipt in each.receipts}


def _is_hybrid(proof: Proof) -> bool:
    return all(manifest.algorithm == _HYBRID for manifest in proof.manifests)


def _always(_: Proof) -> bool:
    return True


# By the name that docs/spec/proof.md gives each: when it applies, and its sentence.
LIMITS: dict[str, tuple[Callable[[Proof], bool], str]] = {
    "copies": (
        _always,
        "A signature is its signer's word. No proof can show that nobody copied a fragment, a key or a value "
        "before the destruction. Backups of enough stores bring the key back.",
    ),
    "erasure": (
        lambda proof: proof.successor is not None and not are_all_keys_tracked(proof),
        "The policy's other records live on under a new key. That the erased records' keys were left out of "
        "it is stated by the deployment alone. The keys of writes that failed without an explicit refusal, "
        "failed Bulk rows included, are not erased.",
    ),
    "tracked-erasure": (
        lambda proof: proof.successor is not None and are_all_keys_tracked(proof),
        "The policy's other records live on under a new key. That the erased records' keys were left out of "
        "it is stated by the deployment alone.",
    ),
    "requests": (
        lambda proof: bool(list_requests(proof)),
        "What an erasure left open is stated by the deployment alone, as of that time, and a request later "
        "than all that this proof names could be left out. The deployment cannot know of a copy that was "
        "overwritten or purged before it read the org and left no field history, nor whose past values were "
        "under a key that it never saw on a record.",
    ),
    "embedded": (
        lambda proof: not _has_network_stores(proof),
        "Every store was embedded in the deployment, so one custodian held all fragments and each store's "
        "signature is the operator's own word.",
    ),
    "partly-embedded": (
        lambda proof: _has_network_stores(proof) and LOCAL_ZONE in _zones(proof),
        "Some stores were embedded in the deployment, and their signatures are the operator's own word.",
    ),
    "zones": (
        _has_network_stores,
        "A zone is a label. Signatures do not show that different parties run the stores: confirm each "
        "store's key with its custodian.",
    ),
    "one-zone": (
        _one_zone_sufficed,
        "One zone held enough fragments of a key to rebuild it alone.",
    ),
    "unsigned": (
        lambda proof: any(len(each.receipts) < each.manifest.entry.n for each in proof.generations),
        "Some stores have not signed. Their fragments may still exist, though too few to rebuild a key.",
    ),
    "unapproved": (
        lambda proof: not all(any(r.entry.roster for r in each.receipts) for each in proof.generations),
        "For at least one key, no store signed that it checked operators' approvals. The holder of the "
        "deployment key may have ordered that destruction alone.",
    ),
    "operators": (
        lambda proof: bool(proof.rosters),
        "An operator is a name and a key. Signatures do not show that different people hold the keys: "
        "confirm each key with its operator.",
    ),
    "strays": (
        _has_unrecorded_keys,
        "A crash or a restore left keys of this policy that its catalog never recorded. Their destruction "
        "was ordered, and is not shown here.",
    ),
    "files": (
        lambda proof: "file" in _media(proof),
        "Overwriting a file may not reach old blocks on an SSD, on a copy-on-write file system or in a "
        "snapshot.",
    ),
    "tokens": (
        lambda proof: "pkcs11" in _media(proof),
        "That a fragment's key was kept in a PKCS#11 token and destroyed there is its store's word. The "
        "token may be software, and a backup or replica of it may still have the key.",
    ),
    "services": (
        lambda proof: any(map(is_key_service, _media(proof))),
        "That a fragment's key was kept in a key service and deleted there is its store's word. A snapshot, "
        "replica or export of the service from before then may still have the key, and with a copy of the "
        "store's folder gives the fragment.",
    ),
    "memory": (
        _always,
        "Keys and values were in the memory of cpod's processes, which cannot be reliably wiped and may have "
        "been swapped or dumped. The end of a lease does not show that its holder dropped the key.",
    ),
    "plaintext": (
        _always,
        "Values that were stored in the clear, written around cpod or kept by a client are not covered.",
    ),
    "unscanned": (
        lambda proof: scan_status_of(proof) is ScanStatus.UNSCANNED,
        "No scan of Salesforce is recorded, so any number of these fields' values may have been in the "
        "clear.",
    ),
    "unclean": (
        lambda proof: scan_status_of(proof) is ScanStatus.UNCLEAN,
        "The last scan found values in the clear, copied or damaged, or did not check every record and "
        "field. Values that the key did not seal are not deleted with it.",
    ),
    "scanned": (
        lambda proof: scan_status_of(proof) is not ScanStatus.UNSCANNED,
        "A scan is stated by the deployment alone. It read the policy's fields at one time, and not field "
        "history, files or copies in other fields.",
    ),
    "once-clear": (
        was_once_clear,
        "Some values were once stored in the clear. Backups, field history and exports from that time may "
        "still hold them.",
    ),
    "released": (
        lambda proof: bool(proof.events_of(Release)),
        "Some values were written back to Salesforce in the clear, and are not deleted with the key.",
    ),
    "exported": (
        lambda proof: bool(proof.events_of(Export)),
        "Some values were decrypted into files, which are not deleted with the key.",
    ),
    "coverage": (
        _always,
        "The objects, fields and record counts, and that the policy had no other keys, are stated by the "
        "deployment alone, which also chose the log entries shown here.",
    ),
    "unwitnessed": (
        lambda proof: not is_witnessed(proof),
        "Half or more of the key's stores did not countersign the log, so the operator could keep another "
        "version of it.",
    ),
    "witnessed": (
        is_witnessed,
        "The stores that countersigned the log saw only its hashes. Only a checkpoint that you saved earlier "
        "shows that they did not help to rewrite it.",
    ),
    "gap": (
        lambda proof: bool(proof.events_of(Gap)),
        "The catalog was restored from a backup. Of some log entries only the hashes are left, and they may "
        "have been about this policy.",
    ),
    "unstamped": (
        lambda proof: proof.timestamp is None,
        "Times come from the signers' own clocks. No timestamp authority vouches for them.",
    ),
    "stamped": (
        lambda proof: proof.timestamp is not None,
        "The timestamp shows that the log's entries existed by its time. Other times come from the signers' "
        "own clocks.",
    ),
    "rsa": (
        lambda proof: not _is_hybrid(proof),
        "The ciphertext still exists. It stays unreadable only as long as RSA-3072 and AES-256 stay "
        "unbroken, and a large quantum computer would break RSA.",
    ),
    "hybrid": (
        _is_hybrid,
        "The ciphertext still exists. It stays unreadable only as long as AES-256 and at least one of "
        "RSA-3072 and ML-KEM-768 stay unbroken.",
    ),
}
