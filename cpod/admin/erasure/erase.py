"""Erasing records. Their keys close to readers at once, and die in the policy's next rotation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin.approvals.queue import PendingRequest
from cpod.admin.context import AdminContext
from cpod.admin.erasure import approval as erasure_approval
from cpod.admin.rotation import retire
from cpod.admin.rotation.rotate import RotationResult, rotate_key
from cpod.auth import recipients
from cpod.catalog import bulk, erasures, rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.epochs import publish_epoch, wait_for_proxies
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.policy import Policy
from cpod.state.snapshot import manifest_of

_IDS_PER_COMMIT = 1000


@dataclass(slots=True)
class ErasureResult:
    """What an erasure covers. Ids have 15 characters."""

    object_name: str
    records: list[str] = field(default_factory=list)  # Those with a key that was still open.
    already_erased: list[str] = field(default_factory=list)  # Erased before, and not written since.
    unknown: list[str] = field(default_factory=list)  # cpod has bound no key to these.
    keys: int = 0
    policies: set[str] = field(default_factory=set)
    unsettled_jobs: list[str] = field(default_factory=list)  # Bulk jobs that may yet bind keys to them.
    salts: dict[str, str] = field(default_factory=dict)  # With its id, a salt finds a record in the log.
    rotations: list[RotationResult] = field(default_factory=list)
    waiting: list[PendingRequest] = field(default_factory=list)  # With operators: what makes it final.

    @property
    def error(self) -> str | None:
        """What keeps the erasure from being final, if it was to be, or from being approved."""
        failed = [f"{rotation.policy}: {rotation.error}" for rotation in self.rotations if rotation.error]
        return " ".join([*map(str, self.waiting), *failed]) or None


def preview_erasure(context: AdminContext, object_name: str, record_ids: Iterable[str]) -> ErasureResult:
    """Changes nothing. It has the salts of the records that are erased already."""
    with context.catalog.read() as db:
        found, names = _start(db, object_name)
        for batch in _batches(_short_ids(record_ids)):
            _sort_out(db, batch, found, names)
        found.salts = erasures.salts_of_records(db, found.object_name, found.already_erased)
    return found


def erase_records(
    context: AdminContext,
    object_name: str,
    record_ids: Iterable[str],
    *,
    now: bool = False,
    recipient_key: X25519PrivateKey | None = None,
) -> ErasureResult:
    """On return no proxy opens the records' values. With `now`, their policies have been rotated too.

    With operators, no rotation drops the keys until they approve, and a rejection opens them again.
    Unknown ids are remembered as well, in case a write that is under way has yet to bind its key.
    """
    wanted = _short_ids(record_ids)
    has_operators = bool(context.cluster.identity.known_chain())
    with context.catalog.read() as db:
        found, names = _start(db, object_name)
    if not wanted:
        return found
    paced = PacedCatalog(context.catalog)
    for batch in _batches(wanted):
        with paced.write() as db:
            _sort_out(db, batch, found, names)
            erasures.erase_records(db, found.object_name, batch, has_operators=has_operators)
            found.salts |= erasures.salts_of_records(db, found.object_name, batch)
            # Only the last batch publishes, since each epoch restarts the requests that are under way.
            epoch = publish_epoch(db) if batch[-1] == wanted[-1] else 0
    wait_for_proxies(context.catalog, epoch)
    asked = erasure_approval.request_approvals(context)
    found.waiting = [one for one in asked if names.get(one.request.policy_id or "") in found.policies]
    if now and not found.waiting:
        found.rotations = rotate_each(context, found.policies, recipient_key)
    return found


def count_pending_erasures(db: Connection) -> dict[str, int]:
    """How many erased records await operators or a rotation, by policy id."""
    counts = {}
    for policy in _live(db):
        if count := erasures.count_records_after(db, policy.id, rotations.last_rotated_epoch(db, policy.id)):
            counts[policy.id] = count
    return counts


def is_due(db: Connection) -> bool:
    return bool(_due(db) or erasure_approval.list_awaiting_approval(db))


def run_due_rotations(
    context: AdminContext, recipient_key: X25519PrivateKey | None = None
) -> list[RotationResult]:
    """Rotates each policy with a pending erasure or an unfinished rotation. None holds up another.

    Without a holder's key, a sealed policy's outcome says that it waits for an operator. So does one
    for each erasure that operators have yet to approve.
    """
    with context.catalog.read() as db:
        names, by_id = _due(db), {row.id: row.name for row in _live(db)}
    outcomes = rotate_each(context, names, recipient_key)
    asked = {str(one): one.request.policy_id for one in erasure_approval.request_approvals(context)}
    return outcomes + [RotationResult(by_id[its], error=text) for text, its in asked.items() if its in by_id]


def filter_sealed_policies(context: AdminContext, names: Iterable[str]) -> list[str]:
    """Those of the policies whose rotation needs a holder."""
    wanted = set(names)
    with context.catalog.read() as db:
        return [row.name for row in _live(db) if row.name in wanted and manifest_of(row).access_key]


def rotate_each(
    context: AdminContext, names: Iterable[str], recipient_key: X25519PrivateKey | None
) -> list[RotationResult]:
    outcomes = []
    for name in sorted(names):
        try:
            outcomes.append(rotate_key(context, name, only_if_due=True, recipient_key=recipient_key))
        except (CpodError, OSError) as error:
            outcomes.append(RotationResult(name, error=str(error)))
    return outcomes


def _live(db: Connection) -> list[PolicyRow]:
    return [policy for policy in list_policies(db) if not policy.state.is_ended]


def _due(db: Connection) -> list[str]:
    return [
        policy.name
        for policy in _live(db)
        if rotations.unfinished_rotation(db, policy.id)
        or retire.has_pending_erasures(db, policy.id)
        or recipients.wants_rotation(db, policy.key_id or "")
    ]


def _short_ids(texts: Iterable[str]) -> list[str]:
    """Checks all of them before any is acted on."""
    ids = set()
    for number, text in enumerate(texts, 1):
        if not (record_id := short_id(text)):
            raise CpodError(f"Id number {number} is not a record id of 15 or 18 letters and digits.")
        ids.add(record_id)
    return sorted(ids)


def _batches(ids: list[str]) -> Iterator[list[str]]:
    return (ids[start : start + _IDS_PER_COMMIT] for start in range(0, len(ids), _IDS_PER_COMMIT))


def _start(db: Connection, object_name: str) -> tuple[ErasureResult, dict[str, str]]:
    """An empty request, and the names of live policies by id."""
    objects = {name for policy in list_policies(db) for name in Policy.from_json(policy.document).objects}
    name = object_name.lower()
    if name not in map(str.lower, objects):
        known = ", ".join(sorted(objects)) or "none"
        raise CpodError(f"No policy protects an object named {object_name!r}. Those protected: {known}.")
    return ErasureResult(name, unsettled_jobs=bulk.jobs_with_unbound_keys(db, name)), {
        row.id: row.name for row in _live(db)
    }


def _sort_out(db: Connection, batch: list[str], found: ErasureResult, names: dict[str, str]) -> None:
    keys = erasures.keys_of_records(db, found.object_name, batch)
    gone = erasures.erased_among(db, [key_ref for key_ref, *_ in keys])
    known = {record_id for _, record_id, _, _ in keys}
    still_open = {record_id for key_ref, record_id, _, _ in keys if key_ref not in gone}
    found.records += sorted(still_open)
    found.already_erased += sorted(known - still_open)
    found.unknown += [record_id for record_id in batch if record_id not in known]
    found.keys += len(keys) - len(gone)
    found.policies |= {names[policy_id] for _, _, policy_id, _ in keys if policy_id in names}
