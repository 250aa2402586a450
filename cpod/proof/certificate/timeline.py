"""The certificate's timeline: a proof's events in order of time."""

from collections.abc import Iterator

from cpod.proof.certificate import disclosures
from cpod.proof.certificate.layout import Timeline
from cpod.proof.erasure_requests import list_requested
from cpod.proof.erasures import Erasure, ErasureDecision, ErasureRequest
from cpod.proof.formats import Gap, Generation, Proof
from cpod.proof.phrases import counted, format_time, receipts_of, threshold_reached_at
from cpod_keystore.protocol.formats import DestructionSchedule, Order

_MAX_FULL_GENERATIONS = 3  # With more, only the last is shown in full. A table lists them.
_FIRST, _LAST = 3, 10  # Events kept from each end of a longer timeline.

# Time, a rank that orders the events of one second, and what happened.
_Event = tuple[str, tuple[int, int], str]
_Described = Order | DestructionSchedule | Erasure | ErasureRequest | ErasureDecision | Gap


def timeline_of(proof: Proof, stamped_at: str | None) -> Timeline:
    """Returns the timeline. The middle of a long one is replaced by a count of what is left out."""
    events = [(format_time(time), what) for time, _, what in sorted(_events(proof, stamped_at))]
    if len(events) > _FIRST + _LAST + 1:
        events[_FIRST:-_LAST] = [("…", f"{len(events) - _FIRST - _LAST:,} more events are in proof.json.")]
    return Timeline(tuple(events))


def _events(proof: Proof, stamped_at: str | None) -> Iterator[_Event]:
    for generation in proof.generations:
        yield from _generation_events(proof, generation)
    if proof.successor:
        manifest = proof.successor.entry
        what = f"Key {manifest.generation} was created for the records that remain."
        yield manifest.created_at, (proof.successor.position, 0), what
    # The erasures and decisions in the proof of a request may also have other people's records.
    own = list_requested(proof) if proof.about == "request" else None
    for logged in proof.events:
        if isinstance(logged.entry, _Described):
            time, what = _describe_statement(logged.entry, own)
            yield time, (logged.position, 0), what
    yield from disclosures.timeline_events(proof)
    if proof.completion:
        what = "The operator recorded the destruction as complete."
        yield proof.completion.entry.completed_at, (proof.completion.position, 0), what
    checkpoint = proof.checkpoint
    witnesses = counted(len(proof.cosignatures), "store") if proof.cosignatures else "no store"
    what = f"The operator signed the audit log; {witnesses} countersigned it."
    yield checkpoint.signed_at, (checkpoint.size, 0), what
    if stamped_at:
        yield stamped_at, (checkpoint.size, 1), "A timestamp authority saw the signed log (RFC 3161)."


def _generation_events(proof: Proof, generation: Generation) -> Iterator[_Event]:
    """Yields the creation of a key, the destruction of its fragments, and the end of its leases."""
    manifest, receipts = generation.manifest.entry, receipts_of(generation)
    is_alone = proof.manifests[-1].generation == 1 and not proof.successor
    key = "the key" if is_alone else f"key {manifest.generation}"
    is_shown_in_full = len(proof.generations) <= _MAX_FULL_GENERATIONS or generation is proof.generations[-1]
    if is_shown_in_full or manifest.generation == 1:
        what = f"{key.capitalize()} was created and split {manifest.k}-of-{manifest.n} among the stores."
        yield manifest.created_at, (generation.manifest.position, 0), what
    reached, last = threshold_reached_at(generation), max(receipt.destroyed_at for receipt in receipts)
    position = max(logged.position for logged in generation.receipts)
    by_then = sum(receipt.destroyed_at <= reached for receipt in receipts)
    left = "none remained" if by_then == manifest.n else "too few remained to rebuild it"
    what = f"{by_then} of {manifest.n} stores had destroyed their fragment of {key}: {left}."
    yield reached, (min(logged.position for logged in generation.receipts), 0), what
    if last > reached:
        yield (
            last,
            (position, 1),
            f"{len(receipts)} of {manifest.n} stores had destroyed their fragment of {key}.",
        )
    if is_shown_in_full:
        ended = max(generation.leases, key=lambda logged: logged.entry.signed_at)
        what = (
            f"{counted(len(generation.leases), 'store')} had signed that no proxy's lease on {key} still ran."
        )
        yield ended.entry.signed_at, (ended.position, 0), what


def _describe_statement(entry: _Described, own: set[str] | None) -> tuple[str, str]:
    """Returns a statement's time, and a sentence about it. With `own`, it counts only those records."""

    def count_records(commitments: tuple[str, ...]) -> str:
        return counted(len(commitments if own is None else own.intersection(commitments)), "record")

    match entry:
        case Order():
            which = "a replaced key" if entry.reason == "rotation" else "the policy's keys"
            return entry.ordered_at, f"The operator ordered the destruction of {which} ({entry.reason})."
        case DestructionSchedule():
            return entry.issued_at, _describe_schedule(entry)
        case Erasure():
            records = count_records(entry.commitments)
            return entry.completed_at, f"The operator recorded the erasure of {records}."
        case ErasureRequest():
            records = count_records(entry.commitments)
            return entry.at, f"The operator recorded its findings on a request to erase {records}."
        case ErasureDecision():
            records = count_records(entry.commitments)
            return entry.at, f"The erasure of {records} was {'approved' if entry.consent else 'rejected'}."
        case Gap():
            what = f"A restored catalog was found to lack {entry.lost:,} of the audit log's entries."
            return entry.noticed_at, what


def _describe_schedule(schedule: DestructionSchedule) -> str:
    dates = {"suspension from": schedule.suspend_at, "destruction at": schedule.destroy_at}
    planned = " and ".join(f"{what} {format_time(time)}" for what, time in dates.items() if time)
    if not planned:
        return "The operator set the policy to run with no suspension and no end date."
    return f"The operator set {planned}{f' ({schedule.reason})' if schedule.reason else ''}."
