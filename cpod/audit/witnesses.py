"""Having the stores countersign the audit log, so that whoever runs cpod cannot rewrite it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.audit import marks
from cpod.catalog import Catalog, witnesses
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError
from cpod.proof.formats import Gap, Witnessed
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.formats import Checkpoint, Manifest
from cpod_keystore.protocol.merkle import root_of
from cpod_keystore.protocol.statements import now

Log = list[bytes]  # The leaf hashes of a log's entries.
DueMarks = Callable[[Connection], Sequence[tuple[str, str]]]  # Lists the entries of marks that a log lacks.


@dataclass(frozen=True, slots=True)
class CountersignResult:
    """A checkpoint with the countersignatures that it got."""

    witnessed: Witnessed
    failures: dict[str, str]  # Why other stores did not countersign.


def sync_log(catalog: Catalog, cluster: StoreCluster, due_marks: DueMarks | None = None) -> None:
    """Has the log countersigned if the stores can be reached.

    An outage must not fail the command that wrote the log. `is_due` stays true after one, so upkeep tries
    again.
    """
    with suppress(CpodError):
        countersign(catalog, cluster, due_marks)


def is_due(db: Connection) -> bool:
    """Whether the log has entries that half or more of the stores in use have not countersigned."""
    size, sizes = audit_log.size(db), witnesses.countersigned_sizes(db)
    # Retired stores never answer again, and must not keep this true for ever.
    stores = stores_with_live_keys(db) or set(sizes)
    return size > 0 and 2 * sum(sizes.get(store, 0) >= size for store in stores) <= len(stores)


def stores_with_live_keys(db: Connection) -> set[str]:
    keys = (row.manifest for row in list_policies(db) if row.manifest and not row.state.is_ended)
    return {place.store for key in keys for place in Manifest.from_json(key).placements}


def countersign(
    catalog: Catalog, cluster: StoreCluster, due_marks: DueMarks | None = None
) -> CountersignResult:
    """Signs a checkpoint of the whole log, and collects countersignatures from the stores within reach.

    If a restore has left the catalog's log behind theirs, it is first brought into line with them. The marks
    that are due come after that, since only then is it known which policies are the newest.
    """
    # The stores are read first, so that what they have is ahead of the catalog only after a restore.
    at_stores = cluster.witnessed_logs().results
    with catalog.read() as db:
        log, lacks_marks = audit_log.leaves(db), due_marks and due_marks(db)
    if lacks_marks or not all(_extends(log, theirs) for theirs in at_stores.values()):
        with catalog.write() as db:
            _adopt_witnessed_log(db, cluster, at_stores)
            audit_log.append_unsigned(db, due_marks(db) if due_marks else ())
            log = audit_log.leaves(db)
    checkpoint = cluster.identity.sign(Checkpoint(size=len(log), root=root_of(log).hex(), signed_at=now()))
    answers = cluster.witness(checkpoint, log)
    with catalog.write() as db:
        witnesses.record_countersigning(db, answers.results, answers.failures, checkpoint.size)
    cosignatures = tuple(cosignature for _, cosignature in sorted(answers.results.items()))
    return CountersignResult(Witnessed(checkpoint=checkpoint, cosignatures=cosignatures), answers.failures)


def prevailing_log(own: Log, at_stores: Mapping[str, Log], signed_sizes: Mapping[str, int]) -> Log:
    """The version of the log that the most stores can countersign, and the catalog's own in a tie.

    Stores disagree only if some were down across a restore. One that is down now is assumed to have what the
    catalog last saw it sign (`signed_sizes`), so that a minority cannot undo what the others have
    countersigned.
    """
    known = {store: own[:size] for store, size in signed_sizes.items()} | dict(at_stores)
    candidates = [own, *(at_stores[store] for store in sorted(at_stores))]
    return max(candidates, key=lambda log: sum(_extends(log, theirs) for theirs in known.values()))


def _adopt_witnessed_log(db: Connection, cluster: StoreCluster, at_stores: Mapping[str, Log]) -> None:
    """After a restore, takes back the hashes that the stores witnessed, and logs a `Gap` for lost entries."""
    own = audit_log.leaves(db)
    log = prevailing_log(own, at_stores, witnesses.countersigned_sizes(db))
    if _extends(own, log):
        return
    first = _common_prefix_length(own, log)
    if lost := audit_log.splice_witnessed(db, first, log[first:]):
        audit_log.append(db, None, cluster.identity.sign(Gap(first=first, lost=lost, noticed_at=now())))
        if not any(marks.find_marks(log)):
            audit_log.append_unsigned(db, [(None, marks.UNMARKED_LOSS)])
        publish_epoch(db)  # Running proxies must check whether any of the entries was a policy.
    witnesses.limit_sizes(db, first)


def _extends(log: Log, earlier: Log) -> bool:
    return log[: len(earlier)] == earlier


def _common_prefix_length(one: Log, other: Log) -> int:
    differing = (at for at, pair in enumerate(zip(one, other, strict=False)) if pair[0] != pair[1])
    return next(differing, min(len(one), len(other)))
