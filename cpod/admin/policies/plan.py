"""Works out what applying policy files would change, and what to warn of. It only reads the catalog."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

from sqlalchemy import Connection

from cpod.admin.approvals.queue import PendingRequest
from cpod.catalog.policies import PolicyRow, count_records, list_policies
from cpod.catalog.search import incomplete_policies
from cpod.errors import CpodError
from cpod.files.yamlfile import InvalidValue
from cpod.policy import Conflict, Policy, PolicyFiles, PolicySet, Rule
from cpod.policy.changes import PolicyUpdate, plan_update
from cpod.policy.customers import spelling_warnings
from cpod.policy.protection_loss import ProtectionLoss, find_protection_losses
from cpod.policy.times import contract_end, format_utc, parse_duration
from cpod.state import released_fields


@dataclass(frozen=True, slots=True)
class ApplyPlan:
    """What `policy apply` would change, or has changed."""

    updates: Sequence[PolicyUpdate]  # One for each policy in the files, even if it does not change.
    warnings: Sequence[str]
    waiting: Sequence[PendingRequest] = ()  # Dates that operators have yet to approve. The rest is in force.
    losses: Mapping[str, ProtectionLoss] = field(default_factory=dict)  # By the policy that loses protection.
    error: str | None = None  # Why the dates do not count yet, although the rest is in force.
    lacks_policies: bool = False  # Proxies refuse values, since the catalog still lacks lost policies.


def make_plan(db: Connection, files: PolicyFiles) -> ApplyPlan:
    """Compares the files with the policies in force. Raises, with the file and line, if they cannot apply."""
    rows = {row.name.lower(): row for row in list_policies(db)}
    before = {row.name: Policy.from_json(row.document) for row in rows.values()}
    ended = {row.name for row in rows.values() if row.state.is_ended}
    updates = [
        _plan_policy(files, wanted, rows.get(wanted.name.lower()), before.get(wanted.name))
        for wanted in files.policies
    ]
    _check_conflicts(files, before | {update.policy.name: update.policy for update in updates}, ended)
    affected = {rule.origin for update in updates for rule in (*update.new_rules, *update.widened_rules)}
    fallbacks = _fallbacks_in_use(db, ((row, before[row.name]) for row in rows.values()), affected)
    warnings = [warning for update in updates for warning in _takeover_warnings(files, update, fallbacks)]
    live = {name: policy for name, policy in before.items() if name not in ended}
    losses = find_protection_losses(live, updates)
    warnings += (f"{text}." for loss in losses.values() for text in loss.takeovers)
    warnings += (*_index_warnings(db, updates, rows), *_contract_warnings(updates, before))
    warnings += _customer_warnings(updates, live)
    released = released_fields.plaintext_fields_by_policy(db)
    for at, update in enumerate(updates):
        if (row := rows.get(update.policy.name.lower())) and (origins := released[row.id]):
            updates[at] = _with_releases(update, origins)
            warnings += _release_warnings(update.policy, origins)
    return ApplyPlan(updates, warnings, losses=losses)


def _plan_policy(
    files: PolicyFiles, wanted: Policy, row: PolicyRow | None, current: Policy | None
) -> PolicyUpdate:
    """Plans one policy. `row` is that of the policy with the same name, in any letter case."""
    if row and row.state.is_ended:
        raise revoked_name_error(files, row.name)
    if row and row.name != wanted.name:
        place = files.locate(wanted.name, "policy")
        raise CpodError(f"{place}: a policy named {row.name} exists. Spell it so, or choose another name.")
    try:
        return plan_update(current, wanted)
    except InvalidValue as error:
        raise CpodError(f"{files.locate(wanted.name, *map(str, error.path))}: {error}") from None


def _check_conflicts(files: PolicyFiles, policies: Mapping[str, Policy], ended: set[str]) -> None:
    """Raises unless all of the policies, as they would be afterwards, can be in force together."""
    try:
        PolicySet(policies.values(), ended)
    except Conflict as conflict:
        raise CpodError(
            f"{files.explain(conflict)} What is already in force stays so, even if a file leaves it out, "
            "and records cannot move between policies."
        ) from None


def _release_warnings(policy: Policy, released: Set[str]) -> list[str]:
    return [
        f"{policy.name} has released {rule.object}.{rule.field}, so its values go up in the clear. "
        f"`cpod release {policy.name} --cancel` protects it again."
        for rule in policy.rules()
        if rule.origin in released
    ]


def _with_releases(update: PolicyUpdate, origins: Set[str]) -> PolicyUpdate:
    """The update, with each change to a released field saying that the field is not protected."""
    changes = [
        replace(change, detail="released, so NOT protected") if change.subject.lower() in origins else change
        for change in update.changes
    ]
    return replace(update, changes=changes)


def _contract_warnings(updates: Iterable[PolicyUpdate], before: Mapping[str, Policy]) -> Iterator[str]:
    for policy in (update.policy for update in updates if update.changes_contract):
        if policy.expires:
            end = contract_end(policy.expires)
            yield (
                f"{policy.name} will be suspended at {format_utc(end)}, and its key destroyed at "
                f"{format_utc(end + parse_duration(policy.wait))}."
            )
        elif policy.name in before and before[policy.name].expires:
            yield f"{policy.name} no longer expires, because the file has no `expires`."


def _customer_warnings(updates: Iterable[PolicyUpdate], live: Mapping[str, Policy]) -> list[str]:
    applied = {update.policy.name: update.policy for update in updates}
    found = spelling_warnings(policy.customer for policy in {**live, **applied}.values())
    return sorted({found[policy.customer] for policy in applied.values() if policy.customer in found})


def _index_warnings(
    db: Connection, updates: Iterable[PolicyUpdate], rows: Mapping[str, PolicyRow]
) -> Iterator[str]:
    for rule in (rule for update in updates for rule in update.policy.rules() if rule.search):
        row = rows.get(rule.policy.lower())
        if row and row.id in incomplete_policies(db, rule.origin):
            yield (
                f"{rule.policy} encrypted values of {rule.object}.{rule.field} before it had `search`. They "
                "are not in the index, so searches of that field are refused."
            )


def _fallbacks_in_use(
    db: Connection, policies: Iterable[tuple[PolicyRow, Policy]], origins: set[str]
) -> dict[str, str]:
    """The name of each of these fields' fallback policy, if that may have encrypted values there already.

    A fallback is a live policy without `when`. It governs the records that no other policy selects.
    """
    found = {}
    for row, policy in policies:
        rules = [rule for rule in policy.rules() if rule.origin in origins and not rule.when]
        # Counting reads every binding, and `apply` plans under the write lock.
        counts = count_records(db, row.id) if rules and not row.state.is_ended else {}
        found.update({rule.origin: row.name for rule in rules if counts.get(rule.object.lower())})
    return found


def _takeover_warnings(
    files: PolicyFiles, update: PolicyUpdate, fallbacks: Mapping[str, str]
) -> Iterator[str]:
    """Warns if new rules take records from a fallback, and raises if a widened `when` could.

    The catalog does not know which records match a `when`, so any record of the fallback might.
    """
    name = update.policy.name
    for rule in update.widened_rules:
        if owner := fallbacks.get(rule.origin):
            raise CpodError(
                f"{files.locate(name, 'objects', rule.object, 'when')}: the new value could move records "
                f"from {owner} to {name} while their data stays under the key of {owner}, so revoking {name} "
                "would not delete it. Put the new value in a new policy."
            )
    taken: dict[str, list[Rule]] = defaultdict(list)
    for rule in update.new_rules:
        if not rule.forbid and (owner := fallbacks.get(rule.origin)):
            taken[owner].append(rule)
    for owner, rules in taken.items():
        fields = ", ".join(f"{rule.object}.{rule.field}" for rule in rules)
        yield (
            f"{owner} has governed {fields} until now. Values that it has encrypted on records of {name} "
            f"stay under its key, and revoking {name} does not delete them."
        )


def revoked_name_error(files: PolicyFiles, name: str) -> CpodError:
    return CpodError(
        f"{files.locate(name, 'policy')}: {name} has been revoked, and its name is never reused. "
        "To protect new data, give the policy a new name."
    )
