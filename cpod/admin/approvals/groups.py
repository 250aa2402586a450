"""Groups: the requests of one erasure, which operators sign together. Any other request stands alone.

Until the erasure is approved, its group is an `Erase` request for each policy. Operators also sign drafts of
the orders that will end those policies' rotations. The drafts are worked out afresh each time, and only the
signatures are stored, with the `Erase` request. No rotation can find them there, and they go when that
request is rejected or lapses.

Approving the erasure files the drafts as requests of their own. From then on those are the group, under the
erasure's ids too, until the rotations have used them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from sqlalchemy import Connection

from cpod.admin.approvals.queue import ApprovalQueue, ApprovedErasure, PendingRequest, save_request
from cpod.admin.approvals.request import ApprovalRequest, Erase, RequestGroup
from cpod.admin.approvals.rotation_orders import draft_orders
from cpod.admin.policy_rows import newest_schedule
from cpod.catalog.policies import get_policy
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.approvals import Approval


def split_into_groups(requests: Iterable[PendingRequest]) -> list[list[PendingRequest]]:
    """The requests, group by group. No I/O."""
    groups: list[tuple[set[int | str], list[PendingRequest]]] = []
    for pending in requests:
        labels, members = _group_labels(pending), [pending]
        for other in [group for group in groups if group[0] & labels]:
            groups.remove(other)
            labels, members = labels | other[0], other[1] + members
        groups.append((labels, members))
    return [sorted(members, key=lambda member: member.summary) for _, members in groups]


def summarize_groups(requests: Iterable[PendingRequest]) -> list[str]:
    """One line for each group, which tells a person what to do next. No I/O."""
    lines = []
    for members in split_into_groups(requests):
        furthest_behind = max(members, key=lambda member: member.request.missing_approvals)
        lines.append(str(replace(furthest_behind, summary=join_summaries(members))))
    return lines


def join_summaries(members: Iterable[PendingRequest]) -> str:
    return "; ".join(dict.fromkeys(member.summary for member in members))


def find_members(db: Connection, queue: ApprovalQueue, prefix: str) -> list[PendingRequest]:
    """The open requests of the group that has this id, beginning with the one that the id names."""
    waiting, named = queue.list_pending(db), queue.find(db, prefix)
    members = next(group for group in split_into_groups(waiting) if named in group)
    return [named, *(member for member in members if member != named)]


def requests_to_sign(
    db: Connection, cluster: StoreCluster, members: Sequence[PendingRequest]
) -> RequestGroup:
    """All that an operator signs for a group: each request, followed by the drafts that go with it."""
    requests = [each for member in members for each in (member.request, *_drafts_for(db, cluster, member))]
    return RequestGroup(requests=tuple(requests))


def add_approvals(
    db: Connection, cluster: StoreCluster, members: Sequence[PendingRequest], offered: Sequence[Approval]
) -> list[PendingRequest]:
    """Stores each of the signatures that is valid for a request of the group, or for one of its drafts."""
    updated = []
    for member in members:
        drafts = [draft.with_recent_approvals(offered) for draft in _drafts_for(db, cluster, member)]
        of_drafts = tuple(approval for draft in drafts for approval in draft.statement.approvals)
        on_approval = member.on_approval.model_copy(update={"order_approvals": of_drafts})
        request = member.request.with_recent_approvals(offered)
        updated.append(save_request(db, PendingRequest(request, member.summary, on_approval)))
    return updated


def file_drafts(
    db: Connection,
    cluster: StoreCluster,
    queue: ApprovalQueue,
    members: Sequence[PendingRequest],
    erasures: Sequence[ApprovedErasure],
) -> None:
    """Files a group's drafts with their signatures. Call it in the transaction that approves its erasures."""
    waiting = {pending.request.subject: pending for pending in queue.list_pending(db)}
    for member in members:
        for draft in _drafts_for(db, cluster, member):
            summary = f"Finish rotating {draft.manifests[0].policy}"
            filed = waiting.get(draft.subject) or PendingRequest(draft, summary)
            request = filed.request.with_approvals(draft.statement.approvals)
            finishes = {"erasures": (*filed.on_approval.erasures, *erasures)}
            save_request(db, PendingRequest(request, summary, filed.on_approval.model_copy(update=finishes)))


def _group_labels(pending: PendingRequest) -> set[int | str]:
    """Requests that have a label in common are of one group."""
    if isinstance(pending.request.statement, Erase):
        return {pending.request.statement.epoch}
    return {pending.request.subject, *(erasure.subject for erasure in pending.on_approval.erasures)}


def _drafts_for(db: Connection, cluster: StoreCluster, pending: PendingRequest) -> list[ApprovalRequest]:
    """The drafts that go with an `Erase` request, with those of the stored signatures that still fit."""
    request = pending.request
    if not isinstance(request.statement, Erase):
        return []
    row = get_policy(db, request.statement.policy)
    # Stores refuse an approval that is older than the schedule, which may be newer than the request.
    schedule = newest_schedule(row)
    filed_at = max(request.filed_at, schedule.issued_at) if schedule else request.filed_at
    return [
        request.model_copy(
            update={"statement": order, "manifests": tuple(keys), "filed_at": filed_at}
        ).with_approvals(pending.on_approval.order_approvals)
        for order, keys in draft_orders(db, cluster, row)
    ]
