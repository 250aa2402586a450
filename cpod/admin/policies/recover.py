"""Mending a catalog that has lost policies: the parts of `cpod policy apply`, and `cpod policy confirm`."""

from collections.abc import Sequence

from sqlalchemy import Connection

from cpod.admin.approvals.queue import require_approval
from cpod.admin.context import AdminContext
from cpod.admin.generations import record_generation
from cpod.admin.lifecycle.key_state import has_unknown_policy_ended
from cpod.admin.offsite import kits
from cpod.audit import log as audit_log
from cpod.audit import witnesses
from cpod.catalog import approvals as request_rows
from cpod.catalog.policies import PolicyState, add_policy, derive_policy_id, list_policies, update_policy
from cpod.errors import CpodError
from cpod.policy import Conflict, Policy, PolicySet
from cpod.policy.changes import plan_update
from cpod.state.lost_policies import ConfirmPolicies, LostPolicies, MarkedLog, ask_stores
from cpod.state.versions import AppliedPolicy
from cpod.stores.cluster import Manifest, StoreCluster
from cpod_keystore.protocol.statements import now


def find_lost(context: AdminContext) -> LostPolicies | None:
    """What the catalog lacks, going by the stores. Raises Unavailable if too few of them answer."""
    return ask_stores(context.catalog, context.cluster).find_lost()


def recall_ended(context: AdminContext, policies: Sequence[Policy]) -> list[str]:
    """Puts back, as revoked, those policies that the catalog has lost and the stores have since ended.

    Their fields are then refused again. Only the very version that the stores witnessed is taken.
    """
    cluster = context.cluster
    with context.catalog.read() as db:
        known = {row.name.lower() for row in list_policies(db)}
    new = {derive_policy_id(cluster.public_key, p.name): p for p in policies if p.name.lower() not in known}
    keys = cluster.placed_manifests(list(new)) if new else []
    ended = [
        each for each in sorted({key.policy_id for key in keys}) if has_unknown_policy_ended(cluster, each)
    ]
    if not ended:
        return []
    marked, recalled = ask_stores(context.catalog, cluster), []
    for policy_id in ended:
        policy = plan_update(None, new[policy_id]).policy
        its_keys = _last_line_of([key for key in keys if key.policy_id == policy_id])
        if marked.is_lost_version(policy_id, policy) and its_keys[-1].policy == policy.name:
            with context.change() as db:
                _add_ended(db, cluster, policy, its_keys)
            recalled.append(policy.name)
    return recalled


def _last_line_of(keys: Sequence[Manifest]) -> list[Manifest]:
    """The newest key and those just before it, oldest first. A crashed command may have left others.

    Finishing the revocation fetches any earlier ones that its proof needs.
    """
    by_digest, line = {key.digest(): key for key in keys}, [keys[-1]]
    while previous := by_digest.get(line[0].previous or ""):
        line.insert(0, previous)
    return line


def _add_ended(db: Connection, cluster: StoreCluster, policy: Policy, keys: Sequence[Manifest]) -> None:
    rows, document = list_policies(db), policy.to_json()
    ended = {policy.name, *(row.name for row in rows if row.state.is_ended)}
    try:
        PolicySet([policy, *(Policy.from_json(row.document) for row in rows)], ended)
    except Conflict:
        raise CpodError(
            f"{policy.name} has been revoked, and does not fit the policies in force. Apply the other files, "
            "then run `cpod policy confirm`."
        ) from None
    policy_id = add_policy(db, policy.name, document, keys[-1].policy_id)
    for key in keys:
        record_generation(db, key)
    update_policy(db, policy_id, state=PolicyState.REVOKING)
    entry = AppliedPolicy(policy_id=policy_id, document=document, applied_at=now())
    audit_log.append(db, policy_id, cluster.identity.sign(entry))


def find_lost_after_apply(context: AdminContext, applied: Sequence[Policy]) -> LostPolicies | None:
    """Counts the applied files against what was lost, and returns the rest. Call it after `sync_log`."""
    key = context.cluster.public_key
    with context.catalog.read() as db:
        marked = MarkedLog(db, key)
    if (lost := marked.find_lost()) and marked.list_due_entries(applied):
        with context.change() as db:
            audit_log.append_texts(db, MarkedLog(db, key).list_due_entries(applied))
            lost = MarkedLog(db, key).find_lost()
    return lost


def check_after_apply(context: AdminContext, *, adds_fields: bool) -> list[str]:
    """Warns of the ways in which new protection could be lost unnoticed."""
    warnings = []
    with context.catalog.read() as db:
        if adds_fields and witnesses.is_due(db):
            warnings.append(
                "Too few stores have witnessed this change. Until `cpod upkeep` reaches them, restoring an "
                "older catalog could undo it unnoticed."
            )
    try:
        if adds_fields:
            kits.require_sent(context.home)
    except CpodError as error:
        warnings.append(
            f"{error} Until the recovery kit is sent, losing this home could undo this change unnoticed."
        )
    return warnings


def confirm_policies(context: AdminContext, lost: LostPolicies) -> None:
    """Gives up what `find_lost` has found, so that proxies go by the policies in force.

    If there are operators, it raises ApprovalNeeded until they approve.
    """
    key = context.cluster.public_key
    context.sync_log()  # The statement is about the stores' log, so the catalog must have that.
    with context.catalog.read() as db:
        current = MarkedLog(db, key).find_lost()
    if current is None or str(current) != str(lost):
        raise CpodError("The policies or the stores have changed meanwhile. Run this again.")
    statement = ConfirmPolicies(size=current.size, root=current.root, issued_at=now())
    approved = require_approval(context, statement, "Give up the policies that the catalog has lost")
    with context.change() as db:
        audit_log.append(db, None, context.cluster.identity.sign(approved))
        request_rows.remove_request(db, approved.subject(key))
