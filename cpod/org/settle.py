"""Settles pending keys: binds those that a record has, and discards those that no record can get any more.

A key that no record has may be in a backup of the org, so it must die. It may also be in a request or a job
that Salesforce has yet to carry out, so it must not die early. The order of the steps is what makes this
safe: first find out which writes can no longer land, then walk the org, and only then discard.
"""

from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.policies.release import current_snapshot
from cpod.admin.upkeep import UpkeepReport
from cpod.catalog import bulk, erasures, pending_keys, records
from cpod.catalog.claims import now_ms
from cpod.catalog.pending_keys import PendingPage
from cpod.catalog.refs import Binding
from cpod.errors import CpodError
from cpod.org.job_states import JobStates
from cpod.org.records import NotVisible, ObjectFields
from cpod.org.session import Org, OrgError, connect
from cpod.org.walk import Walk
from cpod.salesforce.person_accounts import OTHER_HALF, has_person_accounts

GAP_SHARING = "This user lacks View All Data, so sharing may hide records."


@dataclass(frozen=True, slots=True)
class Evidence:
    """What was known before a walk began about the writes that can no longer land."""

    at_ms: int
    finished_uploads: Set[tuple[str, str]]  # Job ids and batch ids.
    idle_objects: Set[str]  # In which no Bulk job at all has work left.


@dataclass(slots=True)
class Settlement:
    """What one pass has done."""

    walk: Walk
    evidence: Evidence
    objects: dict[str, ObjectFields] = field(default_factory=dict)  # Those it could read, by lower-case name.
    gaps: list[str] = field(default_factory=list)  # What the login could not see.
    discarded: int = 0


def settle(org: Org, context: AdminContext, *, may_discard: bool = True) -> Settlement:
    """Brings the catalog up to date with all that has changed in the org."""
    at_ms = now_ms()
    with context.catalog.read() as db:
        snapshot, pages, uploads = (
            current_snapshot(db),
            list(pending_keys.list_pending(db)),
            bulk.list_open_batches(db),
        )
    walk = Walk(org, context.catalog, snapshot)
    jobs = JobStates(org, walk.next_cursor)
    idle = {
        name
        for name in {page.object for page in pages if page.in_unknown_job}
        if all(map(jobs.are_all_finished, _objects_that_write(walk, name)))
    }
    result = Settlement(walk, Evidence(at_ms, jobs.find_finished(uploads), idle))

    for name in walk.list_objects():
        try:
            sobject = walk.describe(name)
            for _ in walk.read_changed(sobject):
                pass
        except (NotVisible, OrgError) as error:
            if isinstance(error, OrgError) and not error.is_about_the_query:
                raise
            result.gaps.append(f"{name}: {error}")
            continue
        result.objects[sobject.key] = sobject
        result.gaps += (
            f"This user cannot see {sobject.name}.{field_name}." for field_name in walk.hidden_fields(sobject)
        )
    if not walk.sees_all_records:
        result.gaps.insert(0, GAP_SHARING)

    if may_discard:
        seen = {name for name, sobject in result.objects.items() if walk.sees_everything(sobject)}
        pages = [
            page for page in pages if page.object in seen and keys_that_cannot_land(page, result.evidence)
        ]
        if pages:
            with context.change() as db:
                result.discarded = _discard(db, pages, result.evidence)
        if result.evidence.finished_uploads and not result.gaps:
            with context.catalog.write() as db:
                for upload in result.evidence.finished_uploads:
                    bulk.forget_batch_if_settled(db, *upload)
    return result


def _objects_that_write(walk: Walk, name: str) -> list[str]:
    """Returns the objects whose Bulk jobs can save keys of this one. A person account has two."""
    if name not in OTHER_HALF:
        return [name]
    with suppress(NotVisible):
        if not has_person_accounts(walk.describe(name).schema):
            return [name]
    return sorted(OTHER_HALF)


def keys_that_cannot_land(page: PendingPage, evidence: Evidence) -> list[str]:
    """Returns the page's pending keys that no write can have saved after the evidence was taken. No I/O."""
    if page.is_open:
        return []
    requests_ended = page.lands_until_ms < evidence.at_ms
    has_ended = requests_ended and (not page.in_unknown_job or page.object in evidence.idle_objects)

    def cannot_land(key_ref: str) -> bool:
        uploads = page.batches.get(key_ref, set())
        # A key that Salesforce took in one upload is in no other write, unless it is shared.
        is_only_there = (
            uploads
            and key_ref not in page.shared
            and not any(bulk.is_upload_id(each.batch_id) for each in uploads)
        )
        return uploads <= evidence.finished_uploads and bool(is_only_there or has_ended)

    return list(filter(cannot_land, (*page.used, *page.maybe_used)))


def _discard(db: Connection, pages: list[PendingPage], evidence: Evidence) -> int:
    """Discards the keys that cannot land and that the walk has not bound. Returns how many."""
    latest = pending_keys.lock_landing_times(db, [page.id for page in pages])
    count = 0
    for page in pages:
        # A writer that is about to send one of the keys has moved this time, or will find the key discarded.
        key_refs = set(keys_that_cannot_land(replace(page, lands_until_ms=latest.get(page.id, 0)), evidence))
        key_refs -= records.records_of_keys(db, key_refs).keys()
        count += len(key_refs)
        loose = [
            Binding(each, erasures.NO_RECORD, page.policy_id, page.object)
            for each in key_refs - page.batches.keys()
        ]
        erasures.discard_keys(db, loose, was_sent=True)
        # These go with their job or at the next erasure, so that the client can still read its failed rows.
        for job_id in {upload.job_id for each in key_refs for upload in page.batches.get(each, ())}:
            of_job = [
                each
                for each in key_refs
                if any(upload.job_id == job_id for upload in page.batches.get(each, ()))
            ]
            bulk.add_keys(
                db,
                job_id,
                bulk.REJECTED_BATCH,
                [bulk.BulkKey(each, 1, page.policy_id, page.object) for each in of_job],
            )
    return count


def settle_in_upkeep(context: AdminContext, report: UpkeepReport) -> None:
    """Settles the pending keys, if there are any, with the login in the environment."""
    with context.catalog.read() as db:
        pages = list(pending_keys.list_pending(db))
    if not pages:
        return
    try:
        with connect(context.home) as org:
            if any(page.is_open for page in pages):
                context.close_key_pages()
            result = settle(org, context)
    except CpodError as error:
        report.errors.append(f"Pending keys were not settled. {error}")
        return
    if result.walk.bound or result.discarded:
        report.done.append(f"Pending keys: {result.walk.bound:,} bound, {result.discarded:,} discarded.")
    report.waiting += (f"Pending keys cannot be settled. {gap}" for gap in result.gaps)
    with context.catalog.read() as db:
        if left := sum(pending_keys.count_by_policy(db).values()):
            report.notes.append(f"Pending keys that Salesforce may still save: {left:,}.")
