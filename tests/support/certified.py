"""Validly signed version 1 proofs of any shape, made without a catalog or stores."""

import hashlib
from datetime import UTC, datetime, timedelta
from itertools import count

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cpod.proof.erasures import ErasedCount, Erasure
from cpod.proof.formats import Completion, Coverage, Proof, Trust
from cpod.proof.limits import limits_of
from cpod.proof.verifier import verify
from cpod_keystore.protocol.formats import (
    Checkpoint,
    DestructionSchedule,
    LeasesEnded,
    Manifest,
    Order,
    Placement,
    Receipt,
    StoreIdentity,
)
from cpod_keystore.protocol.merkle import MerkleTree, leaf_hash
from cpod_keystore.protocol.statements import public_hex

BILLING = Coverage(object="Billing__c", fields=("CardNumber__c", "SSN__c"), records=12840)


def certified(
    customer="Acme",
    zones=("local",) * 5,
    k=3,
    signed=(5,),
    erased=0,
    coverage=(BILLING,),
    policy="acme-billing",
):
    """A proof, its verdict and the trust file. `signed` is the number of receipts of each generation."""
    deployment, *keys = (
        Ed25519PrivateKey.from_private_bytes(bytes.fromhex(_hex(i))) for i in range(len(zones) + 1)
    )
    stores = [
        StoreIdentity(id=f"store-{i}", public_key=public_hex(key), zone=zone)
        for i, (key, zone) in enumerate(zip(keys, zones, strict=True), 1)
    ]
    start, ours = datetime(2030, 1, 1, tzinfo=UTC), {"policy_id": _hex(policy)[:32]}
    times = (f"{start + timedelta(minutes=step):%Y-%m-%dT%H:%M:%SZ}" for step in count())
    log, digests, events, generations = [], [], [], []

    def logged(statement, key=deployment):
        log.append((statement.signed(key), {"position": len(log)}))
        return log[-1][1]

    def created():
        places = tuple(
            Placement(store=s.id, public_key=s.public_key, zone=s.zone, index=i, commitment=_hex(s.id))
            for i, s in enumerate(stores, 1)
        )
        manifest = Manifest(
            **ours,
            policy=policy,
            generation=len(digests) + 1,
            previous=digests[-1] if digests else None,
            key_id=_hex(digests),
            algorithm="rsa-3072",
            k=k,
            n=len(stores),
            placements=places,
            created_at=next(times),
        )
        digests.append(manifest.digest())
        return manifest, logged(manifest)

    current = created()
    for number, signers in enumerate(signed, 1):
        manifest, entry = current
        if erased or number < len(signed):
            current = created()
            order = Order(**ours, reason="rotation", manifests=(manifest.digest(),), ordered_at=next(times))
        else:
            now = next(times)
            order = DestructionSchedule(
                **ours, sequence=1, reason="expiry", suspend_at=now, destroy_at=next(times), issued_at=now
            )
        events.append(logged(order))
        generations.append({"manifest": entry, "receipts": [], "leases": []})
        for store, key in zip(stores[-signers:], keys[-signers:], strict=True):
            about, now = (
                {"store": store.id, "key_id": manifest.key_id, "manifest": manifest.digest()},
                next(times),
            )
            receipt = Receipt(
                **about,
                commitment=_hex(store.id),
                order=order.signed(deployment),
                method="overwrite-ones-random-zeros",
                destroyed_at=now,
            )
            generations[-1]["receipts"].append(logged(receipt, key))
            generations[-1]["leases"].append(logged(LeasesEnded(**about, holders=(), signed_at=now), key))
    ours |= {"policy": policy, "completed_at": next(times)}
    if erased:
        counts, commitments = (
            (ErasedCount(object="Contact", records=erased),),
            tuple(sorted(map(_hex, range(erased)))),
        )
        erasure = Erasure(
            type="cpod/erasure/v1",
            **ours,
            retired=tuple(digests[:-1]),
            successor=digests[-1],
            counts=counts,
            commitments=commitments,
        )
        events.append(logged(erasure))
        subject = {"completion": None, "successor": current[1]}
    else:
        completion = Completion(
            type="cpod/completion/v1", **ours, customer=customer, manifests=tuple(digests), coverage=coverage
        )
        subject = {"completion": logged(completion), "successor": None}

    tree = MerkleTree(leaf_hash(statement.to_json().encode()) for statement, _ in log)
    for statement, entry in log:
        entry |= {"entry": statement.to_dict(), "path": [node.hex() for node in tree.path(entry["position"])]}
    checkpoint = Checkpoint(size=tree.size, root=tree.root.hex(), signed_at=next(times)).signed(deployment)
    proof = Proof.from_dict(
        subject
        | {"type": "cpod/proof/v1", "signature": "0" * 128, "generations": generations, "events": events}
        | {
            "checkpoint": checkpoint.to_dict(),
            "cosignatures": [],
            "rosters": [],
            "since": None,
            "timestamp": None,
            "limits": [],
        }
    )
    proof = proof.model_copy(update={"limits": limits_of(proof)}).signed(deployment)
    trust = Trust(deployment_key=public_hex(deployment), stores=tuple(stores))
    verdict = verify(proof.to_json(), trust)
    assert verdict.valid, verdict.checks
    return proof, verdict, trust


def _hex(seed):
    return hashlib.sha256(str(seed).encode()).hexdigest()
