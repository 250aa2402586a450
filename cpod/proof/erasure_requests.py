"""Sums up a proof's erasure requests: what the erasures left open, by the last request for each record."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from cpod.proof.erasures import Erasure, ErasureRequest, commitment_to_record
from cpod.proof.formats import Proof


@dataclass(frozen=True, slots=True)
class RequestSummary:
    """Numbers of records. `cpod verify --json` gives them under the key `requests`."""

    records: int  # All that a request lists, whether or not their erasure is final.
    unchecked: int  # The org was not read.
    unsettled: int  # This and the next are 0 once the policy is destroyed, since no key is left then.
    untracked: int
    clear: int  # A field or its history has a value in the clear.
    clear_fields: dict[str, int]  # By `Object.Field`.
    clear_history: dict[str, int]
    references: dict[str, int]  # In the order of their first use.

    @property
    def is_complete(self) -> bool:
        return not (self.unsettled or self.clear)


def list_requests(proof: Proof) -> list[ErasureRequest]:
    """Returns the requests by their numbers, in whatever order the proof lists its events."""
    return sorted(proof.events_of(ErasureRequest), key=lambda request: request.sequence)


def list_named_requests(proof: Proof) -> list[str]:
    """Returns the digests of the requests that the proof's erasures and completion name."""
    statements = [*proof.events_of(Erasure), *([proof.completion.entry] if proof.completion else [])]
    return [statement.last_request for statement in statements if statement.last_request]


def last_requests_for(
    proof: Proof, salted_ids: Iterable[tuple[str, str]]
) -> list[tuple[str, ErasureRequest]]:
    """Returns the id and the last request of each of these records that has one."""
    last = _last_by_commitment(proof)
    found = ((record_id, last.get(commitment_to_record(record_id, salt))) for record_id, salt in salted_ids)
    return [(record_id, request) for record_id, request in found if request]


def are_all_keys_tracked(proof: Proof) -> bool:
    """Whether each erased record has a request, and the last says that all unbound keys could be listed."""
    last = _last_by_commitment(proof)
    erased = [commitment for erasure in proof.events_of(Erasure) for commitment in erasure.commitments]
    return bool(erased) and all(each in last and not last[each].untracked for each in erased)


def summarize_requests(proof: Proof) -> RequestSummary | None:
    """Counts the records by what their last request says. None if the proof has no request."""
    superseded = {commitment for request in list_requests(proof) for commitment in request.supersedes}
    last = [
        request for commitment, request in _last_by_commitment(proof).items() if commitment not in superseded
    ]
    if not last:
        return None
    by_reference: dict[str, set[str]] = {}
    for request in list_requests(proof):
        if request.reference:
            by_reference.setdefault(request.reference, set()).update(request.commitments)
    has_live_key = proof.completion is None
    return RequestSummary(
        records=len(last),
        unchecked=sum(not request.org_checked for request in last),
        unsettled=sum(has_live_key and request.unsettled for request in last),
        untracked=sum(has_live_key and request.untracked for request in last),
        clear=sum(bool(request.clear_fields or request.clear_history) for request in last),
        clear_fields=_count_names(request.clear_fields for request in last),
        clear_history=_count_names(request.clear_history for request in last),
        references={
            reference: len(records - superseded or records) for reference, records in by_reference.items()
        },
    )


def describe_requests(summary: RequestSummary) -> Iterator[str]:
    """Yields the sentences under a verdict's headline. They contain no name that a user chose."""

    def share(count: int) -> str:
        if summary.records == 1:
            return "the 1 record to be erased"
        return f"{count:,} of the {summary.records:,} records to be erased"

    if summary.unsettled:
        yield f"NOT COMPLETE: for {share(summary.unsettled)}, some writes may be under keys that still exist."
    if summary.clear:
        yield f"NOT COMPLETE: for {share(summary.clear)}, the org or its history had values in the clear."
    if summary.unchecked:
        yield f"The org was not checked for {share(summary.unchecked)}."
    if summary.untracked:
        yield f"For {share(summary.untracked)}, older keys that were never bound to a record may remain."
    if summary.is_complete and not (summary.unchecked or summary.untracked):
        yield "The operator states that the org was checked for each erasure, and that none left values open."


def _last_by_commitment(proof: Proof) -> dict[str, ErasureRequest]:
    return {commitment: request for request in list_requests(proof) for commitment in request.commitments}


def _count_names(groups: Iterable[Iterable[str]]) -> dict[str, int]:
    return dict(sorted(Counter(name for names in groups for name in set(names)).items()))
