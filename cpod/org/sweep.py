"""`cpod sweep`: erases the records that have left the recycle bin, for policies with `on_delete: erase`.

That a record is absent proves nothing, since sharing may hide it or the org may have been restored. A record
is erased only if Salesforce has reported it deleted, and a login with View All Data then finds it neither
live nor in the bin.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.erasure.decisions import OrgFacts
from cpod.admin.erasure.erase import ErasureOptions, erase_scope
from cpod.admin.erasure.scope import UnsettledWrites, find_scope
from cpod.catalog import copies, deletions, erasures
from cpod.catalog.copies import CopyState
from cpod.catalog.policies import list_policies
from cpod.catalog.refs import RecordRef
from cpod.errors import CpodError
from cpod.home import Home
from cpod.ids import short_id
from cpod.org.logins import Login
from cpod.org.records import org_time, query_permission
from cpod.org.session import Org, OrgError, checked_name, connect
from cpod.org.settle import Settlement, settle
from cpod.policy import Policy

_DELETE_LOG_SPAN = timedelta(days=15) - timedelta(minutes=10)  # Just inside what Salesforce keeps.
_SHORTEST_SPAN = timedelta(minutes=5)
_IDS_PER_QUERY = 400  # Keeps the URL under 16 KB.


@dataclass(slots=True)
class SweepResult:
    """What a sweep found in one object. `erased` and `shared` are record ids."""

    object: str
    erased: list[str] = field(default_factory=list)
    in_bin: int = 0
    undeleted: int = 0
    shared: list[str] = field(default_factory=list)  # Gone, but also under a policy that has not opted in.
    gap: tuple[str, str] | None = None  # A time since the last sweep that the delete log no longer covers.
    error: str | None = None
    # Gone, but a record that remains has one of their values.
    copied: list[str] = field(default_factory=list)


def sweep(home: Home, login: Login | None = None, *, dry_run: bool = False) -> list[SweepResult]:
    """Sweeps each object of a policy that has opted in. If there is none, it does not log in."""
    with AdminContext.open(home) as context:
        with context.catalog.read() as db:
            live = _live_policies(db)
        names = {
            name.lower(): name
            for policy in live.values()
            if policy.on_delete == "erase"
            for name in policy.objects
        }
        if not names:
            return []
        with connect(home, login) as org:
            _require_view_all_data(org)
            settlement = settle(org, context, may_discard=False)
            return [_sweep_object(org, context, settlement, names[key], dry_run) for key in sorted(names)]


def _live_policies(db: Connection) -> dict[str, Policy]:
    return {row.id: Policy.from_json(row.document) for row in list_policies(db) if not row.state.is_ended}


def _sweep_object(
    org: Org, context: AdminContext, settlement: Settlement, name: str, dry_run: bool
) -> SweepResult:
    result, object_key = SweepResult(checked_name(name)), name.lower()
    started = _require_view_all_data(org)
    try:
        logged, log_start = _read_delete_log(org, name, started)
        soql = f"SELECT Id FROM {name} WHERE IsDeleted = true"  # noqa: S608 - checked name
        in_bin = _collect_ids(org.query(soql, deleted=True), "Id")
        with context.catalog.read() as db:
            remembered = deletions.list_deleted(db, object_key)
            last_sweep = deletions.last_sweep(db, object_key)
            modes = _on_delete_modes(db, object_key, remembered | logged | in_bin)
        candidates = {record_id for record_id, chosen in modes.items() if "erase" in chosen}
        existing = dict(_find_existing(org, name, sorted(candidates - in_bin)))
        existing |= dict.fromkeys(candidates & in_bin, True)
    except OrgError as error:
        result.error = str(error)
        return result
    _require_view_all_data(org)  # It may have been withdrawn meanwhile.

    still_in_bin = {record_id for record_id, is_in_bin in existing.items() if is_in_bin}
    result.in_bin, result.undeleted = len(still_in_bin), len(existing) - len(still_in_bin)
    gone = sorted(candidates - existing.keys())
    result.erased = [record_id for record_id in gone if modes[record_id] == {"erase"}]
    result.shared = [record_id for record_id in gone if modes[record_id] != {"erase"}]
    with context.catalog.read() as db:
        result.copied = _find_copied(db, [RecordRef(object_key, record_id) for record_id in result.erased])
    result.erased = sorted(set(result.erased) - set(result.copied))
    if last_sweep and datetime.fromisoformat(last_sweep) < log_start:
        result.gap = (last_sweep, log_start.isoformat())
    if dry_run:
        return result

    if result.erased:
        _erase(context, settlement, [RecordRef(object_key, record_id) for record_id in result.erased])
    # These may have dropped out of the delete log by the time that a later sweep can erase them.
    to_remember = still_in_bin | {*result.shared, *result.copied}
    with context.catalog.write() as db:
        deletions.add_deleted(db, object_key, to_remember)
        deletions.forget_deleted(db, object_key, remembered - to_remember)
        deletions.mark_swept(db, object_key, started.isoformat())
    return result


def _find_copied(db: Connection, gone: list[RecordRef]) -> list[str]:
    """Returns the ids of those of the records under one of whose keys another record has a value."""
    users = copies.users_of_keys(db, find_scope(db, gone, set(), follow_links=False).unerased)
    others = {user.record for user in users} - set(gone)
    in_use = {user.key_ref for user in users if user.copy is CopyState.PRESENT and user.record in others}
    return sorted(
        {
            user.record.id
            for user in users
            if user.copy is None and user.key_ref in in_use and user.record not in others
        }
    )


def _erase(context: AdminContext, settlement: Settlement, gone: list[RecordRef]) -> None:
    """Erases the records' own keys, and no other record's: a merge deletes a record, but not its person."""
    with context.catalog.read() as db:
        scope = find_scope(db, gone, set(), follow_links=False)
    foreign = {key.key_ref for key in scope.borrowed}
    unsettled = UnsettledWrites(
        {record for record, keys in scope.keys.items() if any(key.key_ref in foreign for key in keys)}
    )
    scope.unerased, scope.borrowed = scope.unerased - foreign, []
    erase_scope(context, scope, OrgFacts(not settlement.gaps), unsettled, ErasureOptions())


def _on_delete_modes(db: Connection, object_name: str, record_ids: Collection[str]) -> dict[str, set[str]]:
    """Returns, for each of the records that still has keys, the `on_delete` of those keys' policies."""
    policies, keys = _live_policies(db), erasures.keys_of_records(db, object_name, record_ids)
    erased_keys = erasures.erased_among(db, [key[0] for key in keys])
    modes: dict[str, set[str]] = defaultdict(set)
    for key_ref, record_id, policy_id, _ in keys:
        if key_ref not in erased_keys and policy_id in policies:
            modes[record_id].add(policies[policy_id].on_delete)
    return modes


def _require_view_all_data(org: Org) -> datetime:
    """Raises unless the login has View All Data. Returns the time by the delete log's clock."""
    if not query_permission(org, "ViewAllData"):
        raise CpodError(
            "Sweeping needs a user with View All Data. To others, a record that sharing hides looks gone."
        )
    return org_time(org)


def _read_delete_log(org: Org, name: str, now: datetime) -> tuple[set[str], datetime]:
    """Returns the ids in Salesforce's delete log, and the time from which they are complete.

    After a purge the log is shorter than 15 days, and Salesforce rejects an earlier start. So the span is
    halved until it is accepted.
    """
    span = _DELETE_LOG_SPAN
    while span >= _SHORTEST_SPAN:
        try:
            return _deleted_between(org, name, now - span, now + timedelta(minutes=1)), now - span
        except OrgError as error:
            if error.code != "INVALID_REPLICATION_DATE":
                raise
        span /= 2
    return set(), now


def _deleted_between(org: Org, name: str, start: datetime, end: datetime) -> set[str]:
    """Returns the ids deleted in this period, splitting it if they are too many for one reply."""
    span = {"start": start.isoformat(timespec="seconds"), "end": end.isoformat(timespec="seconds")}
    try:
        return _collect_ids(org.get(f"sobjects/{name}/deleted", **span)["deletedRecords"], "id")
    except OrgError as error:
        if error.code != "EXCEEDED_ID_LIMIT" or end - start < _SHORTEST_SPAN:
            raise
    middle = start + (end - start) / 2
    return _deleted_between(org, name, start, middle) | _deleted_between(org, name, middle, end)


def _find_existing(org: Org, name: str, record_ids: list[str]) -> Iterator[tuple[str, bool]]:
    """Yields each of the records that exists, and whether it is in the recycle bin."""
    for start in range(0, len(record_ids), _IDS_PER_QUERY):
        listed = "','".join(record_ids[start : start + _IDS_PER_QUERY])
        soql = f"SELECT Id, IsDeleted FROM {name} WHERE Id IN ('{listed}')"  # noqa: S608 - checked name and ids
        for row in org.query(soql, deleted=True):
            yield _checked_short_id(row["Id"]), row["IsDeleted"] is True


def _collect_ids(rows: Iterable[dict[str, Any]], member: str) -> set[str]:
    return {_checked_short_id(row[member]) for row in rows}


def _checked_short_id(text: object) -> str:
    if (record_id := short_id(str(text))) is None:
        raise CpodError("Salesforce's reply held something else where a record id belongs.")
    return record_id
