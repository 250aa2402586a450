"""The changes of state in a release: its start, its end, and taking it back."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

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


def current_snapshot(db: Connection) -> PolicySnapshot:
    return load_snapshot(db, 0, None)


def select_rules(view: PolicySnapshot, policy: str | None, fields: Sequence[str]) -> list[Rule]:
    """The rules of one live policy or of all, for these fields or for all."""
    entries = [
        each for each in view.by_id.values() if (policy or each.row.name).lower() == each.row.name.lower()
    ]
    if policy and not entries:
        raise CpodError(f"There is no policy named {policy}. `cpod policy list` shows them.")
    if policy and entries[0].is_ended:
        raise CpodError(f"{entries[0].row.name} is {entries[0].row.state}, so its values are gone.")
    rules = [rule for entry in entries if not entry.is_ended for rule in entry.policy.rules()]
    wanted = {name.lower(): name for name in fields}
    if unknown := sorted(wanted.keys() - {rule.origin for rule in rules}):
        owner = f"{policy} has no" if policy else "No live policy has the"
        raise CpodError(f"{owner} field {wanted[unknown[0]]}. Write it as Object.Field.")
    return [rule for rule in rules if not wanted or rule.origin in wanted]


def check_releasable(view: PolicySnapshot, rules: Sequence[Rule]) -> None:
    leaving = {(rule.policy, rule.origin) for rule in rules} | view.plaintext_fields
    for rule in rules:
        if view.by_name[rule.policy].is_ended:
            raise encrypt.destroyed_refusal(view.by_name[rule.policy])
        if view.by_name[rule.policy].is_suspended:
            raise encrypt.suspended_refusal(view.by_name[rule.policy], "released")
        staying = [r.policy for r in view.live_rules(rule.origin) if (r.policy, r.origin) not in leaving]
        if staying and view.policies.is_searchable(*rule.origin.split(".")):
            raise CpodError(
                f"{staying[0]} also protects {rule.object}.{rule.field}, with `search`, which cannot find "
                "values in the clear. Release that field from all policies with --field alone, or first "
                "turn `search` off."
            )


def begin_release(context: AdminContext, rules: Sequence[Rule]) -> None:
    """Returns once no proxy seals these fields. For those under way, it needs no new approval."""
    desk, asked = approval_queue.ApprovalQueue(context), {}
    with context.catalog.write() as db:
        view = current_snapshot(db)
        new = _by_policy(rule for rule in rules if not view.sends_plaintext(rule))
        for name, own in new.items():
            names = sorted(f"{rule.object}.{rule.field}" for rule in own)
            statement = approval_queue.unprotect_statement(db, view.by_name[name].row, "release", names)
            asked[name] = statement, desk.submit(db, statement, f"Release {', '.join(names)} of {name}")
    approval_queue.raise_if_unapproved(pending for _, pending in asked.values())
    with context.change() as db:
        view = current_snapshot(db)
        check_releasable(view, rules)
        for name, own in new.items():
            entry = view.by_name[name]
            approval_queue.consume_approvals(
                db, context.cluster, entry.row, approval_queue.with_approvals(*asked[name])
            )
            _record(db, context.cluster, entry, own, "releasing")
            if sealed := [rule for rule in own if not rule.forbid]:
                # The index will lack what is written from now on, so searches must be refused.
                search.add_gaps(db, [search.IndexGap(entry.row.id, rule.origin) for rule in sealed])
            counts = tuple(FieldCount(object=rule.object, field=rule.field, values=0) for rule in own)
            notice = Release(policy_id=entry.row.id, policy=name, fields=counts, at=now())
            audit_log.append(db, entry.row.id, context.cluster.identity.sign(notice))
            rewrite_jobs.forget_cursors(db)


def finish_release(context: AdminContext, rules: Sequence[Rule]) -> list[Rule]:
    """Ends the protection. Returns the rules that their policy still has to list."""
    kept = []
    with context.change() as db:
        view = current_snapshot(db)
        if not all(map(view.sends_plaintext, rules)):
            raise CpodError("The release was cancelled meanwhile.")
        check_releasable(view, rules)  # After a revocation no value is left to write, yet none came back.
        leaving = {(rule.policy, rule.origin) for rule in rules} | view.released
        for name, own in _by_policy(rules).items():
            entry = view.by_name[name]
            # Where other policies share a field, the rule is what tells this policy's records from theirs.
            dropped = [
                rule
                for rule in own
                if all(
                    (r.policy, r.origin) in leaving for r in view.policies.rules_for(*rule.origin.split("."))
                )
            ]
            smaller = released_fields.without_fields(entry.policy, {rule.origin for rule in dropped})
            if dropped and smaller.objects:
                store_policy(db, context.cluster, smaller, entry.row.id, None)
                _record(db, context.cluster, entry, dropped, "former")
                own = [rule for rule in own if rule not in dropped]
            if own:
                _record(db, context.cluster, entry, own, "released")
            kept += own
    return kept


def cancel_release(context: AdminContext, rules: Sequence[Rule]) -> list[Rule]:
    """Seals new values again. Returns the rules that were lifted. More protection needs no approval."""
    with context.change() as db:
        view = current_snapshot(db)
        rules = list(filter(view.sends_plaintext, rules))
        if not rules:
            raise CpodError("None of these fields is being released. `cpod policy apply` adds a dropped one.")
        for name, own in _by_policy(rules).items():
            _record(db, context.cluster, view.by_name[name], own, None)
        rewrite_jobs.forget_cursors(db)
    return rules


def _by_policy(rules: Iterable[Rule]) -> dict[str, list[Rule]]:
    grouped = defaultdict(list)
    for rule in rules:
        grouped[rule.policy].append(rule)
    return grouped


def _record(
    db: Connection, cluster: StoreCluster, entry: LoadedPolicy, rules: Sequence[Rule], stage: str | None
) -> None:
    before, moved = released_fields.latest_by_policy(db).get(entry.row.id), {rule.origin for rule in rules}
    stages = {name: set(getattr(before, name, ())) for name in ("releasing", "released", "former")}
    stages["releasing"] -= moved
    stages["released"] -= moved
    if stage:
        stages[stage] |= moved
    named = {"policy_id": entry.row.id, "deployment_key": cluster.public_key, "at": now()}
    statement = ReleasedFields.model_validate(
        named | {name: tuple(sorted(each)) for name, each in stages.items()}
    )
    audit_log.append(db, entry.row.id, cluster.identity.sign(statement))
