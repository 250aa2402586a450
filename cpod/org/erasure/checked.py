"""An erasure that checks the org first.

1. It closes the proxies' key pages, which fixes the writes that it must account for.
2. It settles pending keys, and learns of copies, merges and conversions (cpod/org/settle.py).
3. It reads the records and all that share a key with them, to find values in the clear and copies that
   remain. It locks them first, so that no migration or release writes them from then on.
4. If a write that may be theirs can still land, it waits, and goes back to step 2.
5. If other records share their keys, it refuses, or gives those keys of their own (keep_copies.py).
6. It lists the copies in fields that no policy names (unprotected_copies.py).
7. It erases, as cpod/admin/erasure/erase.py describes.
"""

import time
from collections.abc import Callable, Collection, Set
from dataclasses import dataclass
from functools import partial

from cpod.admin.context import AdminContext
from cpod.admin.erasure import erase
from cpod.admin.erasure.decisions import OrgFacts
from cpod.admin.erasure.erase import ErasureOptions
from cpod.admin.erasure.erasure_lock import ErasureLock, open_erasure_lock
from cpod.admin.erasure.result import ErasureResult, name_some
from cpod.admin.erasure.scope import (
    ErasureScope,
    UnsettledWrites,
    find_carrying_batches,
    find_unsettled_writes,
)
from cpod.catalog.bulk import NO_BATCH
from cpod.catalog.claims import now_ms
from cpod.catalog.refs import RecordRef
from cpod.org import bulk
from cpod.org.erasure.keep_copies import keep_copies
from cpod.org.erasure.person import PersonSearch
from cpod.org.erasure.stored_values import read_org_facts
from cpod.org.erasure.unprotected_copies import MAX_RECORDS, find_unprotected_copies
from cpod.org.job_states import JobStates
from cpod.org.records import org_time
from cpod.org.session import Org
from cpod.org.settle import Settlement, settle

_POLL_SECONDS = 0.1
_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 60.0
_SPARE_SECONDS = 2.0

OnWait = Callable[[int, float], None]  # How many keys are pending, and at most how many seconds they take.


@dataclass(frozen=True, slots=True)
class _Survey:
    """What one reading of the org has shown."""

    settlement: Settlement
    scope: ErasureScope
    facts: OrgFacts
    unsettled: UnsettledWrites
    running_jobs: list[str]  # Unfinished Bulk jobs that have a token under one of the scope's keys.
    searched: Set[str]  # The objects in which a person was looked for.


def erase_checked(
    org: Org,
    context: AdminContext,
    named: Collection[RecordRef],
    options: ErasureOptions,
    on_wait: OnWait | None = None,
    search: PersonSearch | None = None,
) -> ErasureResult:
    """Erases records, and those that they were merged or converted with.

    A `search` is repeated with each reading of the org, and adds the records that it finds.
    """
    wait_seconds = context.home.config.settle_seconds if options.wait else 0
    stop_job = partial(_stop_job, org)
    with open_erasure_lock(context.catalog, wait_seconds, stop_job, is_dry_run=options.dry_run) as lock:
        return _erase_checked(org, context, named, options, on_wait, lock, search)


def _stop_job(org: Org, job_id: str) -> bool:
    """Stops the Bulk job of a release if it can, and returns whether the job has ended or was deleted."""
    return bulk.stop_job(org, job_id) or bool(
        JobStates(org, org_time(org)).find_finished([(job_id, NO_BATCH)])
    )


def _erase_checked(
    org: Org,
    context: AdminContext,
    named: Collection[RecordRef],
    options: ErasureOptions,
    on_wait: OnWait | None,
    lock: ErasureLock,
    search: PersonSearch | None,
) -> ErasureResult:
    epoch = erase.begin(context, is_dry_run=options.dry_run)
    # A page's landing time is at most this far ahead when it is closed.
    deadline = now_ms() + round((context.home.config.settle_seconds * 1.1 + _SPARE_SECONDS) * 1000)
    pause = _FIRST_PAUSE_SECONDS
    while True:
        survey = _survey(org, context, named, options, epoch, lock, search)
        refusal, until = _refusal(survey, options), survey.unsettled.lands_until_ms
        can_settle = survey.settlement.evidence.at_ms <= until <= deadline
        # A login with gaps discards nothing, so it gains only from replies that are about to arrive.
        is_worth_waiting = can_settle and (survey.facts.is_complete or pause == _FIRST_PAUSE_SECONDS)
        if refusal or options.dry_run or not (options.wait and is_worth_waiting):
            break
        if on_wait and pause == 2 * _FIRST_PAUSE_SECONDS:
            on_wait(survey.unsettled.keys, max(0, until - now_ms()) / 1000)
        _wait_for_replies(context, survey, epoch, min(until + 1, now_ms() + round(pause * 1000)))
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    if (
        search
        and survey.unsettled.keys
        and not (refusal or options.dry_run or (search.can_resume and survey.scope.keys))
    ):
        refusal = _unfinished_search_refusal(survey.unsettled)
    if survey.scope.sharers and options.copies == "keep" and not (refusal or options.dry_run):
        refusal = keep_copies(org, context, survey.settlement, survey.scope, options.recipient_key)
    scope, policies = survey.scope, survey.settlement.walk.snapshot.policies
    unprotected = None
    if scope.unerased and len(scope.keys) <= MAX_RECORDS:
        unprotected = find_unprotected_copies(
            org, context.catalog, policies, scope.keys.keys(), scope.unerased
        )
    result = erase.erase_scope(context, scope, survey.facts, survey.unsettled, options, refusal)
    result.unprotected_copies = unprotected
    return result


def _survey(
    org: Org,
    context: AdminContext,
    named: Collection[RecordRef],
    options: ErasureOptions,
    epoch: int,
    lock: ErasureLock,
    search: PersonSearch | None,
) -> _Survey:
    settlement = settle(org, context, may_discard=not options.dry_run)
    searched: Set[str] = frozenset()
    if search:
        named, searched = search.find(settlement, named), search.objects
    facts, read = OrgFacts(not settlement.gaps, settlement.gaps), set[RecordRef]()
    while True:  # Reading a record can show a further link or copy.
        with context.catalog.read() as db:
            scope = erase.find_scope_for(db, named, options)
            if not (unread := {*scope.keys, *scope.sharers} - read):
                unsettled = find_unsettled_writes(db, scope, epoch, searched)
                lock.note_unended_writes(scope, unsettled)
                running = find_carrying_batches(db, scope) - settlement.evidence.finished_uploads
                return _Survey(
                    settlement, scope, facts, unsettled, sorted({job_id for job_id, _ in running}), searched
                )
        lock.add(unread)
        read_org_facts(settlement, unread, facts)
        read |= unread


def _refusal(survey: _Survey, options: ErasureOptions) -> str | None:
    if survey.scope.sharers and options.copies is None:
        return erase.choice_refusal(survey.scope)
    if survey.running_jobs and options.copies != "erase":
        return (
            "Nothing was erased, because unfinished Bulk jobs may yet save these records' values in other "
            f"records: {name_some(survey.running_jobs)}. Let them finish or abort them, or choose `--copies "
            "erase`."
        )
    return None


def _unfinished_search_refusal(unsettled: UnsettledWrites) -> str:
    """Refuses, since a later search could not follow links and lookups from records that are erased."""
    jobs = sorted({job_id for job_id, _ in unsettled.batches})
    writes = f"Bulk jobs ({name_some(jobs)})" if jobs else "writes"
    return (
        f"Nothing was erased, because unfinished {writes} may add records of this person. Run this again "
        "once they have ended. With `--out DIR`, the records found so far are erased now, and the same "
        "command finishes later."
    )


def _wait_for_replies(context: AdminContext, survey: _Survey, epoch: int, until_ms: int) -> None:
    """Waits until that time, or until the proxies have settled the writes themselves."""
    while now_ms() < until_ms:
        time.sleep(_POLL_SECONDS)
        with context.catalog.read() as db:
            if not find_unsettled_writes(db, survey.scope, epoch, survey.searched).lands_until_ms:
                return
