"""Erasing records: making the protected values of single records unreadable for good.

Every record has data keys of its own, in key pages that are wrapped under its policy's key. Old backups have
those pages too, so deleting a data key from the catalog would not be enough. An erasure takes these steps:

1. `erase_records` marks the records' data keys as erased, and waits until every proxy knows. From then on
   no proxy decrypts the values, but the keys still exist. The erasure is pending.
2. If there are operators, it files a request. Step 3 leaves the keys alone until they approve (approval.py).
3. A rotation copies the policy's key pages to a new key, without the erased data keys (rotation/rotate.py).
4. The rotation has the stores destroy the old key, which makes every old copy of the pages useless. It then
   logs an `Erasure` statement, from which a proof can be built (rotation/retire.py). The erasure is final.

With `now`, `erase_records` starts the rotation itself. Otherwise `cpod rotate` or upkeep does, and one
rotation then serves all of the erasures that are pending.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin.approvals.queue import PendingRequest
from cpod.admin.context import AdminContext
from cpod.admin.erasure import approval as erasure_approval
from cpod.admin.policy_rows import list_live_policies
from cpod.admin.rotation import retire
from cpod.admin.rotation.rotate import RotationResult, rotate_key
from cpod.auth import recipients
from cpod.catalog import bulk, erasures, rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.epochs import publish_epoch, wait_for_proxies
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.policy import Policy
from cpod.state.snapshot import manifest_of

_IDS_PER_COMMIT = 1000


@dataclass(slots=True)
class ErasureResult:
    """What an erasure covers, and how far it has come. Record ids are in their 15-character form."""

    object_name: str
    records: list[str] = field(default_factory=list)  # Those with a data key that was not erased yet.
    already_erased: list[str] = field(default_factory=list)  # Erased before, and not written since.
    unknown: list[str] = field(default_factory=list)  # cpod has bound no key to these.
    keys: int = 0  # How many data keys it erases.
    policies: set[str] = field(default_factory=set)
    unsettled_jobs: list[str] = field(default_factory=list)  # Bulk jobs that may yet bind keys to them.
    salts: dict[str, str] = field(default_factory=dict)  # By record id. The pair finds a record in the log.
    rotations: list[RotationResult] = field(default_factory=list)
    waiting: list[PendingRequest] = field(default_factory=list)  # Requests that operators must approve.

    @property
    def error(self) -> str | None:
        """The requests that still wait and the rotations that failed, in words. None if there are none."""
        failed = [f"{rotation.policy}: {rotation.error}" for rotation in self.rotations if rotation.error]
        return " ".join([*map(str, self.waiting), *failed]) or None


def erase_records(
    context: AdminContext,
    object_name: str,
    record_ids: Iterable[str],
    *,
    now: bool = False,
    recipient_key: X25519PrivateKey | None = None,
) -> ErasureResult:
    """Erases records, and returns once no proxy decrypts their values.

    With `now` it also rotates their policies, unless operators must approve first. A sealed policy's
    rotation needs `recipient_key`. Ids that have no key are recorded too, in case a write that is under way
    has yet to bind one.
    """
    ids = _parse_record_ids(record_ids)
    has_operators = bool(context.cluster.identity.known_chain())
    with context.catalog.read() as db:
        result, policy_names = _empty_result(db, object_name), _live_policy_names(db)
    if not ids:
        return result
    paced = PacedCatalog(context.catalog)
    for batch in _split_into_batches(ids):
        with paced.write() as db:
            _add_to_result(db, batch, result, policy_names)
            erasures.erase_records(db, result.object_name, batch, has_operators=has_operators)
            result.salts |= erasures.salts_of_records(db, result.object_name, batch)
            # Only the last batch publishes, since each epoch restarts the requests that are under way.
            if batch[-1] == ids[-1]:
                epoch = publish_epoch(db)
    wait_for_proxies(context.catalog, epoch)
    result.waiting = [
        pending
        for pending in erasure_approval.request_approvals(context)
        if policy_names.get(pending.request.policy_id or "") in result.policies
    ]
    if now and not result.waiting:
        result.rotations = rotate_each(context, result.policies, recipient_key)
    return result


def preview_erasure(context: AdminContext, object_name: str, record_ids: Iterable[str]) -> ErasureResult:
    """What `erase_records` would cover. It changes nothing, so only records erased before have a salt."""
    with context.catalog.read() as db:
        result, policy_names = _empty_result(db, object_name), _live_policy_names(db)
        for batch in _split_into_batches(_parse_record_ids(record_ids)):
            _add_to_result(db, batch, result, policy_names)
        result.salts = erasures.salts_of_records(db, result.object_name, result.already_erased)
    return result


def count_pending_erasures(db: Connection) -> dict[str, int]:
    """How many erased records await operators or a rotation, by policy id."""
    counts = {}
    for policy in list_live_policies(db):
        if count := erasures.count_records_after(db, policy.id, rotations.last_rotated_epoch(db, policy.id)):
            counts[policy.id] = count
    return counts


def is_due(db: Connection) -> bool:
    """Whether `run_due_rotations` has anything to do or to report."""
    return bool(_list_policies_due(db) or erasure_approval.list_awaiting_approval(db))


def run_due_rotations(
    context: AdminContext, recipient_key: X25519PrivateKey | None = None
) -> list[RotationResult]:
    """Rotates each policy for which a rotation is due. One that fails does not hold up the others.

    Without `recipient_key`, a sealed policy's result has an error that says that it waits for an operator.
    There is also such a result for each erasure that operators have yet to approve.
    """
    with context.catalog.read() as db:
        due, policy_names = _list_policies_due(db), _live_policy_names(db)
    results = rotate_each(context, due, recipient_key)
    for pending in erasure_approval.request_approvals(context):
        if name := policy_names.get(pending.request.policy_id or ""):
            results.append(RotationResult(name, error=str(pending)))
    return results


def filter_sealed_policies(context: AdminContext, names: Iterable[str]) -> list[str]:
    """Those of the named policies that are sealed, so that rotating them needs a recipient's key."""
    wanted = set(names)
    with context.catalog.read() as db:
        return [
            row.name for row in list_live_policies(db) if row.name in wanted and manifest_of(row).access_key
        ]


def rotate_each(
    context: AdminContext, names: Iterable[str], recipient_key: X25519PrivateKey | None
) -> list[RotationResult]:
    """Rotates those of the policies that are due. A failure becomes the `error` of that policy's result."""
    results = []
    for name in sorted(names):
        try:
            results.append(rotate_key(context, name, only_if_due=True, recipient_key=recipient_key))
        except (CpodError, OSError) as error:
            results.append(RotationResult(name, error=str(error)))
    return results


def _list_policies_due(db: Connection) -> list[str]:
    """The policies with an unfinished rotation, a pending erasure, or a former recipient to shut out."""
    return [
        policy.name
        for policy in list_live_policies(db)
        if rotations.unfinished_rotation(db, policy.id)
        or retire.has_pending_erasures(db, policy.id)
        or recipients.wants_rotation(db, policy.key_id or "")
    ]


def _parse_record_ids(texts: Iterable[str]) -> list[str]:
    """The ids in their 15-character form, sorted. It checks all of them before any is acted on."""
    ids = set()
    for number, text in enumerate(texts, 1):
        if not (record_id := short_id(text)):
            raise CpodError(f"Id number {number} is not a record id of 15 or 18 letters and digits.")
        ids.add(record_id)
    return sorted(ids)


def _split_into_batches(ids: list[str]) -> Iterator[list[str]]:
    return (ids[start : start + _IDS_PER_COMMIT] for start in range(0, len(ids), _IDS_PER_COMMIT))


def _live_policy_names(db: Connection) -> dict[str, str]:
    """The names of the live policies, by id."""
    return {row.id: row.name for row in list_live_policies(db)}


def _empty_result(db: Connection, object_name: str) -> ErasureResult:
    """A result with no records yet. Raises if no policy names the object."""
    objects = {name for policy in list_policies(db) for name in Policy.from_json(policy.document).objects}
    name = object_name.lower()
    if name not in map(str.lower, objects):
        known = ", ".join(sorted(objects)) or "none"
        raise CpodError(f"No policy protects an object named {object_name!r}. Those protected: {known}.")
    return ErasureResult(name, unsettled_jobs=bulk.jobs_with_unbound_keys(db, name))


def _add_to_result(
    db: Connection, record_ids: list[str], result: ErasureResult, policy_names: dict[str, str]
) -> None:
    """Looks up the records' data keys, and lists each record as to be erased, erased before or unknown."""
    keys = erasures.keys_of_records(db, result.object_name, record_ids)
    erased_keys = erasures.erased_among(db, [key_ref for key_ref, *_ in keys])
    known = {record_id for _, record_id, _, _ in keys}
    readable = {record_id for key_ref, record_id, _, _ in keys if key_ref not in erased_keys}
    result.records += sorted(readable)
    result.already_erased += sorted(known - readable)
    result.unknown += [record_id for record_id in record_ids if record_id not in known]
    result.keys += len(keys) - len(erased_keys)
    result.policies |= {policy_names[policy_id] for _, _, policy_id, _ in keys if policy_id in policy_names}
