"""Which stores have valid evidence in the audit log, for many generations of a policy's key in one pass."""

import hashlib
from collections.abc import Callable, Sequence
from typing import TypeVar

from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.formats import LeasesEnded, Manifest, Receipt

_Evidence = TypeVar("_Evidence", Receipt, LeasesEnded)

# Upkeep asks at every poll, and checking a statement is slow. So a process remembers a hash of all that went
# into each check that passed. A changed byte in the entry, the manifest or the key gives another hash.
_verified: set[bytes] = set()


def find_signers(
    db: Connection, cluster: StoreCluster, policy_id: str, keys: Sequence[Manifest]
) -> dict[str, set[str]]:
    """The ids of the stores that have signed for destroying each of these generations, by key id."""
    signer = cluster.public_key
    return _find_stores(
        db, policy_id, keys, Receipt, lambda receipt, key: receipt.attests(key, signer), signer
    )


def find_leases_ended(db: Connection, policy_id: str, keys: Sequence[Manifest]) -> dict[str, set[str]]:
    """The ids of the stores that have signed that no lease remains on each generation, by key id."""
    return _find_stores(db, policy_id, keys, LeasesEnded, LeasesEnded.attests)


def _find_stores(
    db: Connection,
    policy_id: str,
    keys: Sequence[Manifest],
    kind: type[_Evidence],
    attests: Callable[[_Evidence, Manifest], bool],
    deployment_key: str = "",
) -> dict[str, set[str]]:
    if not keys:
        return {}
    stores: dict[str, set[str]] = {key.key_id: set() for key in keys}
    by_id = {key.key_id: (key, key.model_dump_json()) for key in keys}
    naming = keys[0].key_id if len(keys) == 1 else ""
    for row, members in audit_log.rows_of_kind(db, policy_id, kind, naming=naming):
        if (found := by_id.get(str(members.get("key_id")))) is None:
            continue
        key, key_text = found
        check = hashlib.sha256(f"{deployment_key}\0{key_text}\0{row.entry}".encode()).digest()
        if check in _verified or attests(audit_log.parse(row, kind), key):
            _verified.add(check)
            stores[key.key_id].add(members["store"])
    return stores
