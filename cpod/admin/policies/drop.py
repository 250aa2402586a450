"""`cpod policy drop`: taking a field out of a policy. Leaving the field out of a file never does that."""

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.context import AdminContext
from cpod.admin.policies.apply import store_policy
from cpod.catalog import records
from cpod.catalog.policies import PolicyRow, get_policy
from cpod.errors import CpodError
from cpod.policy import Policy, Rule
from cpod.state import released_fields


def drop_field(context: AdminContext, policy_name: str, origin: str) -> Rule:
    """Drops a field that cannot have any of the policy's tokens: a misspelt, unused or forbidden one."""
    with context.catalog.read() as db:
        row, rule, _ = _plan_drop(db, policy_name, origin)
        name = f"{rule.object}.{rule.field}"
        statement = approval_queue.unprotect_statement(db, row, "drop", [name])
    approved = approval_queue.require_approval(context, statement, f"Drop {name} from {row.name}")
    with context.change() as db:
        row, rule, smaller = _plan_drop(db, policy_name, origin)
        approval_queue.consume_approvals(db, context.cluster, row, approved)
        store_policy(db, context.cluster, smaller, row.id, None)
    return rule


def _plan_drop(db: Connection, policy_name: str, origin: str) -> tuple[PolicyRow, Rule, Policy]:
    """Returns the policy's row, the field's rule and the policy without it. Raises if it must be kept."""
    row = get_policy(db, policy_name)
    if row.state.is_ended:
        raise CpodError(f"{row.name} is {row.state}, so it cannot be changed.")
    policy = Policy.from_json(row.document)
    rule = next((rule for rule in policy.rules() if rule.origin == origin.lower()), None)
    if rule is None:
        raise CpodError(f"{row.name} has no field {origin}. Write it as Object.Field.")
    if not rule.forbid and records.may_have_tokens(db, row.id, rule.origin):
        raise CpodError(
            f"{origin} may hold encrypted values, which could no longer be decrypted. It was kept. "
            "See `cpod release`."
        )
    released = released_fields.latest_by_policy(db).get(row.id)
    if released and rule.origin in released.plaintext_fields:
        raise CpodError(f"{origin} is being released. Finish that, or run `cpod release --cancel`.")
    smaller = released_fields.without_fields(policy, {rule.origin})
    if not smaller.objects:
        raise CpodError(f"That is the last field of {policy.name}. Apply the right one first.")
    return row, rule, smaller
