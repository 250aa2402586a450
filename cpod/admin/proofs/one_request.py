"""Finding the log entries of one erasure request, for a proof that shows no other."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from sqlalchemy import Connection

from cpod.admin.erasure_findings import check_reference
from cpod.audit import log as audit_log
from cpod.catalog import erasures
from cpod.catalog.erasures import ErasedRecord
from cpod.catalog.policies import PolicyRow
from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.proof.erasures import Erasure, ErasureDecision, ErasureRequest, commitment_to_record
from cpod.stores.identity import DeploymentIdentity

ErasureEvent = ErasureRequest | ErasureDecision | Erasure
Listing = TypeVar("Listing", ErasureRequest, ErasureDecision, Erasure)


@dataclass(frozen=True, slots=True)
class RequestedRecords:
    """What a proof about one request is about."""

    reference: str | None
    commitments: frozenset[str]

    def is_subject_of(self, request: ErasureRequest) -> bool:
        return request.reference == self.reference and self.commitments.issuperset(request.commitments)


def find_requested_records(db: Connection, policy: PolicyRow, name: str) -> RequestedRecords:
    """The records of the request with this reference or, failing that, of the one that has this record."""
    if found := _find_by_reference(db, policy, check_reference(name)):
        return found
    record_id = short_id(name) or ""
    own = _commitments_to(erasures.find_erased_record(db, record_id))
    if requests := [each for _, each in _listing(db, policy, ErasureRequest, own)]:
        reference = next((each.reference for each in reversed(requests) if each.reference), None)
        if reference and (found := _find_by_reference(db, policy, reference)):
            return found
        # Without a reference, a request is one run of `cpod erase`.
        together = _commitments_to(erasures.list_erased_along_with(db, record_id)) | own
        listed = (each for _, each in _listing(db, policy, ErasureRequest, together))
        return _records_of([each for each in listed if (each.reference, each.at) == (None, requests[-1].at)])
    raise CpodError(
        f"Policy {policy.name} has no erasure request with that reference or record id. For a record that "
        "the first release erased, or whose entries a restore lost, `cpod erase OBJECT ID --out DIR` makes "
        "one."
    )


def _find_by_reference(db: Connection, policy: PolicyRow, reference: str) -> RequestedRecords | None:
    found = audit_log.entries(db, policy.id, ErasureRequest, naming=reference).values()
    requests = [request for request in found if request.reference == reference]
    return _records_of(requests) if requests else None


def _records_of(requests: Sequence[ErasureRequest]) -> RequestedRecords:
    commitments = frozenset(each for request in requests for each in request.commitments)
    return RequestedRecords(requests[0].reference, commitments)


def _commitments_to(records: Iterable[ErasedRecord]) -> set[str]:
    return {commitment_to_record(each.record_id, each.salt) for each in records}


def list_request_events(
    db: Connection, policy: PolicyRow, records: RequestedRecords
) -> list[tuple[int, ErasureEvent]]:
    """The records' own requests, and the decisions and erasures that list any of them."""
    requests = _listing(db, policy, ErasureRequest, records.commitments)
    return [
        *((position, request) for position, request in requests if records.is_subject_of(request)),
        *_listing(db, policy, ErasureDecision, records.commitments),
        *_listing(db, policy, Erasure, records.commitments),
    ]


def restate_findings(
    db: Connection, identity: DeploymentIdentity, policy: PolicyRow, records: RequestedRecords
) -> list[ErasureRequest]:
    """The requests to log, so that each erased record's last findings are in one that the proof can show.

    The last one may have another reference, or list other people's records too.
    """
    requests = _listing(db, policy, ErasureRequest, records.commitments)
    last = {each: request for _, request in requests for each in records.commitments & {*request.commitments}}
    foreign = {each: request for each, request in last.items() if not records.is_subject_of(request)}
    if not foreign:
        return []
    erased = {each for _, erasure in _listing(db, policy, Erasure, foreign) for each in erasure.commitments}
    by_request: dict[ErasureRequest, list[str]] = {}
    for commitment in sorted(each for each in foreign if each in erased or foreign[each].keyless):
        by_request.setdefault(foreign[commitment], []).append(commitment)
    own = {"reference": records.reference, "supersedes": ()}
    return [
        identity.sign(request.model_copy(update=own | {"commitments": tuple(commitments)}))
        for request, commitments in by_request.items()
    ]


def _listing(
    db: Connection, policy: PolicyRow, kind: type[Listing], commitments: Collection[str]
) -> Iterator[tuple[int, Listing]]:
    """Yields the statements of one kind that list any of these records, oldest first."""
    wanted = set(commitments)
    for position, entry in audit_log.entries(db, policy.id, kind, naming=wanted).items():
        if not wanted.isdisjoint(entry.commitments):
            yield position, entry
