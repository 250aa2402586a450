"""The catalog's side of `cpod release`, which ends a field's protection and puts its values in the clear.

`begin_release` makes proxies stop encrypting the field. The migration job (cpod/org/migration) then rewrites
the values in the org, and `finish_release` takes the field out of its policy. `cancel_release` takes a
release back. Each logs a signed `ReleasedFields` statement, which is what proxies go by.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from enum import Enum, auto

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.context import AdminContext
from cpod.admin.policies.apply import store_policy
from cpod.audit import log as audit_log
from cpod.catalog import rewrite_jobs, search
from cpod.errors import CpodError
from cpod.policy import Rule
from cpod.proof.disclosures import FieldCount, Release
from cpod.runtime import encrypt
from cpod.state import released_fields
from cpod.state.released_fields import ReleasedFields
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot, load_snapshot
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.statements import now


class ReleaseStage(Enum):
    """How far a field's release has come. `ReleasedFields` has a list for each stage."""

    RELEASING = auto()  # New values go up in the clear, and old ones may still be encrypted.
    RELEASED = auto()  # Finished, but the policy's document has to keep the field.
    FORMER = auto()  # Finished, and dropped from the document.


def current_snapshot(db: Connection) -> PolicySnapshot:
    """The policies as the catalog has them now."""
    return load_snapshot(db, 0, None)


def select_rules(snapshot: PolicySnapshot, policy: str | None, fields: Sequence[str]) -> list[Rule]:
    """The rules that a command is about: of one live policy or of all, and for these fields or for all."""
    policies = [
        each for each in snapshot.by_id.values() if (policy or each.row.name).lower() == each.row.name.lower()
    ]
    if policy and not policies:
        raise CpodError(f"There is no policy named {policy}. `cpod policy list` shows them.")
    if policy and policies[0].is_ended:
        raise CpodError(f"{policies[0].row.name} is {policies[0].row.state}, so its values are gone.")
    rules = [rule for loaded in policies if not loaded.is_ended for rule in loaded.policy.rules()]
    wanted = {name.lower(): name for name in fields}
    if unknown := sorted(wanted.keys() - {rule.origin for rule in rules}):
        owner = f"{policy} has no" if policy else "No live policy has the"
        raise CpodError(f"{owner} field {wanted[unknown[0]]}. Write it as Object.Field.")
    return [rule for rule in rules if not wanted or rule.origin in wanted]


def check_releasable(snapshot: PolicySnapshot, rules: Sequence[Rule]) -> None:
    """Raises if a rule's policy is suspended or has ended, or if the release would break a search."""
    leaving = {(rule.policy, rule.origin) for rule in rules} | snapshot.plaintext_fields
    for rule in rules:
        if snapshot.by_name[rule.policy].is_ended:
            raise encrypt.destroyed_refusal(snapshot.by_name[rule.policy])
        if snapshot.by_name[rule.policy].is_suspended:
            raise encrypt.suspended_refusal(snapshot.by_name[rule.policy], "released")
        staying = [
            other.policy
            for other in snapshot.live_rules(rule.origin)
            if (other.policy, other.origin) not in leaving
        ]
        if staying and snapshot.policies.is_searchable(*rule.origin.split(".")):
            raise CpodError(
                f"{staying[0]} also protects {rule.object}.{rule.field}, with `search`, which cannot find "
                "values in the clear. Release that field from all policies with --field alone, or first "
                "turn `search` off."
            )


def begin_release(context: AdminContext, rules: Sequence[Rule]) -> None:
    """Starts a release, and returns once no proxy encrypts these fields.

    It raises ApprovalNeeded until operators have approved. Fields whose release has begun need no new
    approval.
    """
    queue, requests = approval_queue.ApprovalQueue(context), {}
    with context.catalog.write() as db:
        snapshot = current_snapshot(db)
        new = _group_by_policy(rule for rule in rules if not snapshot.sends_plaintext(rule))
        for name, its_rules in new.items():
            names = sorted(f"{rule.object}.{rule.field}" for rule in its_rules)
            statement = approval_queue.unprotect_statement(db, snapshot.by_name[name].row, "release", names)
            requests[name] = statement, queue.submit(db, statement, f"Release {', '.join(names)} of {name}")
    approval_queue.raise_if_unapproved(pending for _, pending in requests.values())
    with context.change() as db:
        snapshot = current_snapshot(db)
        check_releasable(snapshot, rules)
        for name, its_rules in new.items():
            loaded = snapshot.by_name[name]
            approval_queue.consume_approvals(
                db, context.cluster, loaded.row, approval_queue.with_approvals(*requests[name])
            )
            _log_stage(db, context.cluster, loaded, its_rules, ReleaseStage.RELEASING)
            if encrypted := [rule for rule in its_rules if not rule.forbid]:
                # The index will lack what is written from now on, so searches must be refused.
                search.add_gaps(db, [search.IndexGap(loaded.row.id, rule.origin) for rule in encrypted])
            counts = tuple(FieldCount(object=rule.object, field=rule.field, values=0) for rule in its_rules)
            notice = Release(policy_id=loaded.row.id, policy=name, fields=counts, at=now())
            audit_log.append(db, loaded.row.id, context.cluster.identity.sign(notice))
            rewrite_jobs.forget_cursors(db)


def finish_release(context: AdminContext, rules: Sequence[Rule]) -> list[Rule]:
    """Records that every value is back in the clear, and drops the fields from their policies.

    It returns the rules that cannot be dropped: a policy's last, and those for a field that another policy
    still protects.
    """
    kept = []
    with context.change() as db:
        snapshot = current_snapshot(db)
        if not all(map(snapshot.sends_plaintext, rules)):
            raise CpodError("The release was cancelled meanwhile.")
        # After a revocation the job finds no value left to write, although none has come back.
        check_releasable(snapshot, rules)
        leaving = {(rule.policy, rule.origin) for rule in rules} | snapshot.released
        for name, its_rules in _group_by_policy(rules).items():
            loaded = snapshot.by_name[name]
            dropped = [rule for rule in its_rules if _can_be_dropped(snapshot, rule, leaving)]
            smaller = released_fields.without_fields(loaded.policy, {rule.origin for rule in dropped})
            if dropped and smaller.objects:
                store_policy(db, context.cluster, smaller, loaded.row.id, None)
                _log_stage(db, context.cluster, loaded, dropped, ReleaseStage.FORMER)
                its_rules = [rule for rule in its_rules if rule not in dropped]
            if its_rules:
                _log_stage(db, context.cluster, loaded, its_rules, ReleaseStage.RELEASED)
            kept += its_rules
    return kept


def cancel_release(context: AdminContext, rules: Sequence[Rule]) -> list[Rule]:
    """Makes proxies encrypt the fields again, and returns the rules concerned. This needs no approval."""
    with context.change() as db:
        snapshot = current_snapshot(db)
        rules = list(filter(snapshot.sends_plaintext, rules))
        if not rules:
            raise CpodError("None of these fields is being released. `cpod policy apply` adds a dropped one.")
        for name, its_rules in _group_by_policy(rules).items():
            _log_stage(db, context.cluster, snapshot.by_name[name], its_rules, stage=None)
        rewrite_jobs.forget_cursors(db)
    return rules


def _group_by_policy(rules: Iterable[Rule]) -> dict[str, list[Rule]]:
    grouped = defaultdict(list)
    for rule in rules:
        grouped[rule.policy].append(rule)
    return grouped


def _can_be_dropped(snapshot: PolicySnapshot, rule: Rule, leaving: Set[tuple[str, str]]) -> bool:
    """Whether every policy with a rule for this field is `leaving` it. Pairs are of policy name and origin.

    While another policy protects the field, the rule is what tells this policy's records from that one's.
    """
    sharing = snapshot.policies.rules_for(*rule.origin.split("."))
    return all((other.policy, other.origin) in leaving for other in sharing)


def _log_stage(
    db: Connection,
    cluster: StoreCluster,
    loaded: LoadedPolicy,
    rules: Sequence[Rule],
    stage: ReleaseStage | None,
) -> None:
    """Logs a `ReleasedFields` that moves these fields to a stage. With None they are protected again."""
    before, moved = released_fields.latest_by_policy(db).get(loaded.row.id), {rule.origin for rule in rules}
    fields = {
        ReleaseStage.RELEASING: set(before.releasing if before else ()) - moved,
        ReleaseStage.RELEASED: set(before.released if before else ()) - moved,
        ReleaseStage.FORMER: set(before.former if before else ()),
    }
    if stage:
        fields[stage] |= moved
    statement = ReleasedFields(
        policy_id=loaded.row.id,
        deployment_key=cluster.public_key,
        releasing=tuple(sorted(fields[ReleaseStage.RELEASING])),
        released=tuple(sorted(fields[ReleaseStage.RELEASED])),
        former=tuple(sorted(fields[ReleaseStage.FORMER])),
        at=now(),
    )
    audit_log.append(db, loaded.row.id, cluster.identity.sign(statement))
