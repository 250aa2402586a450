"""Logging the erasures that a rotation has made final."""

from collections import Counter
from collections.abc import Sequence

from cpod.admin.erasure_findings import batches_of
from cpod.admin.lifecycle.destruction import date_completion
from cpod.audit import log as audit_log
from cpod.catalog import erasures, rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.rotations import Rotation
from cpod.proof.erasures import ErasedCount, Erasure, commitment_to_record
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.formats import Manifest


def log_erasures(
    catalog: PacedCatalog,
    cluster: StoreCluster,
    rotation: Rotation,
    retired: Sequence[Manifest],
    new: Manifest,
) -> int:
    """Logs `Erasure` statements for the records that the rotation left out, and returns how many those are.

    Each erasure gets statements of its own, so that its proof need show no other's records. A second run adds
    only the records that are not logged yet.
    """
    successor, count = new.digest(), 0
    with catalog.read() as reading:
        logged = {
            commitment
            for statement in audit_log.entries(reading, new.policy_id, Erasure, naming=successor).values()
            if statement.successor == successor
            for commitment in statement.commitments
        }
        completed_at = date_completion(reading, cluster, retired, new)
        last_epoch = rotations.last_rotated_epoch(reading, new.policy_id)
        for records in erasures.records_between(reading, new.policy_id, last_epoch, rotation.epoch):
            count += len(records)
            by_commitment = {commitment_to_record(each.record_id, each.salt): each for each in records}
            for batch in batches_of(record for each, record in by_commitment.items() if each not in logged):
                counts = sorted(Counter(by_commitment[each].object for each in batch).items())
                statement = Erasure(
                    policy_id=new.policy_id,
                    policy=new.policy,
                    successor=successor,
                    generation=new.generation,
                    counts=tuple(ErasedCount(object=name, records=number) for name, number in counts),
                    commitments=batch,
                    completed_at=completed_at,
                )
                with catalog.write() as db:
                    audit_log.append(db, new.policy_id, cluster.identity.sign(statement))
    return count
