"""`on_delete: erase`: erasing records that have left the recycle bin.

Absence alone proves nothing. A record is erased only if Salesforce has reported it deleted, and a login that
sharing hides nothing from then finds it neither live nor in the bin.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import Any

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.erasure import erase as erasure
from cpod.catalog import deletions
from cpod.catalog import erasures as erased
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.ids import short_id
from cpod.org.logins import Login
from cpod.org.session import Org, OrgError, checked_name, connect
from cpod.policy import Policy

_LOG_SPAN = timedelta(days=15) - timedelta(minutes=10)
_SHORTEST_SPAN = timedelta(minutes=5)
_IDS_PER_QUERY = 400  # Keeps the URL under 16 KB.


@dataclass(slots=True)
class SweepResult:
    object: str
    erased: list[str] = field(default_factory=list)
    in_bin: int = 0
    undeleted: int = 0
    shared: list[str] = field(default_factory=list)  # Gone, but also under a policy that has not opted in.
    gap: tuple[str, str] | None = None  # A time since the last sweep that the delete log no longer covers.
    error: str | None = None


def sweep(home: Home, login: Login | None = None, *, dry_run: bool = False) -> list[SweepResult]:
    """One result for each object of a policy that has opted in. With none, it does not log in."""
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
            return [_sweep_object(org, context, names[key], dry_run) for key in sorted(names)]


def _live_policies(db: Connection) -> dict[str, Policy]:
    return {row.id: Policy.from_json(row.document) for row in list_policies(db) if not row.state.is_ended}


def _sweep_object(org: Org, context: AdminContext, name: str, dry_run: bool) -> SweepResult:
    result, key = SweepResult(checked_name(name)), name.lower()
    started = _require_full_view(org)
    try:
        logged, covered_from = _delete_log(org, name, started)
        binned = _ids(org.query(f"SELECT Id FROM {name} WHERE IsDeleted = true", deleted=True), "Id")  # noqa: S608
        with context.catalog.read() as db:
            noted, last = deletions.list_deleted(db, key), deletions.last_sweep(db, key)
            modes = _on_delete_modes(db, key, noted | logged | binned)
        suspects = {record_id for record_id, chosen in modes.items() if "erase" in chosen}
        present = dict(_look_up(org, name, sorted(suspects - binned))) | dict.fromkeys(
            suspects & binned, True
        )
    except OrgError as error:
        result.error = str(error)
        return result
    _require_full_view(org)  # It may have been withdrawn meanwhile.

    waiting = {record_id for record_id, is_deleted in present.items() if is_deleted}
    result.in_bin, result.undeleted = len(waiting), len(present) - len(waiting)
    for record_id in sorted(suspects - present.keys()):
        (result.erased if modes[record_id] == {"erase"} else result.shared).append(record_id)
    if last and datetime.fromisoformat(last) < covered_from:
        result.gap = (last, covered_from.isoformat())
    if not dry_run:
        if result.erased:
            erasure.erase_records(context, name, result.erased)
        remembered = waiting | set(result.shared)
        with context.catalog.write() as db:
            deletions.add_deleted(db, key, remembered)
            deletions.forget_deleted(db, key, noted - remembered)
            deletions.mark_swept(db, key, started.isoformat())
    return result


def _on_delete_modes(db: Connection, object_name: str, record_ids: Collection[str]) -> dict[str, set[str]]:
    """For each record that still has keys, what their policies say about deletion."""
    policies, keys = _live_policies(db), erased.keys_of_records(db, object_name, record_ids)
    closed = erased.erased_among(db, [key[0] for key in keys])
    modes: dict[str, set[str]] = defaultdict(set)
    for key_ref, record_id, policy_id, _ in keys:
        if key_ref not in closed and policy_id in policies:
            modes[record_id].add(policies[policy_id].on_delete)
    return modes


def _require_full_view(org: Org) -> datetime:
    """Returns the time by Salesforce's clock, which is the one that its delete log keeps."""
    access = org.query("SELECT PermissionsViewAllData FROM UserPermissionAccess")
    if [row.get("PermissionsViewAllData") for row in access] != [True]:
        raise CpodError(
            "Sweeping needs a user with View All Data. To others, a record that sharing hides looks gone."
        )
    try:
        return parsedate_to_datetime(org.client.session.get(org.client.base_url).headers["Date"])
    except (KeyError, ValueError):
        raise CpodError("Salesforce's reply did not say what time it is there.") from None


def _delete_log(org: Org, name: str, now: datetime) -> tuple[set[str], datetime]:
    """The ids deleted lately, and since when. The log is shorter than 15 days after a purge."""
    span = _LOG_SPAN
    while span >= _SHORTEST_SPAN:
        try:
            return _deleted_between(org, name, now - span, now + timedelta(minutes=1)), now - span
        except OrgError as error:
            if error.code != "INVALID_REPLICATION_DATE":
                raise
        span /= 2
    return set(), now


def _deleted_between(org: Org, name: str, start: datetime, end: datetime) -> set[str]:
    span = {"start": start.isoformat(timespec="seconds"), "end": end.isoformat(timespec="seconds")}
    try:
        return _ids(org.get(f"sobjects/{name}/deleted", **span)["deletedRecords"], "id")
    except OrgError as error:
        if error.code != "EXCEEDED_ID_LIMIT" or end - start < _SHORTEST_SPAN:
            raise
    middle = start + (end - start) / 2
    return _deleted_between(org, name, start, middle) | _deleted_between(org, name, middle, end)


def _look_up(org: Org, name: str, record_ids: list[str]) -> Iterator[tuple[str, bool]]:
    """Each record that exists, and whether it is in the bin."""
    for start in range(0, len(record_ids), _IDS_PER_QUERY):
        listed = "','".join(record_ids[start : start + _IDS_PER_QUERY])
        soql = f"SELECT Id, IsDeleted FROM {name} WHERE Id IN ('{listed}')"  # noqa: S608 - checked name and ids
        for row in org.query(soql, deleted=True):
            yield _checked_id(row["Id"]), row["IsDeleted"] is True


def _ids(rows: Iterable[dict[str, Any]], member: str) -> set[str]:
    return {_checked_id(row[member]) for row in rows}


def _checked_id(text: object) -> str:
    if (record_id := short_id(str(text))) is None:
        raise CpodError("Salesforce's reply held something else where a record id belongs.")
    return record_id
