"""Taking a field out of a policy, which leaving it out of a file never does."""

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.policies.apply import store_policy
from cpod.audit import witnesses
from cpod.catalog import Catalog, records
from cpod.catalog.epochs import publish_epoch, wait_for_proxies
from cpod.catalog.policies import PolicyRow, get_policy
from cpod.errors import CpodError
from cpod.home import Home
from cpod.policy import Policy, Rule
from cpod.state import released_fields
from cpod.stores.cluster import StoreCluster


def drop_field(home: Home, policy_name: str, origin: str) -> Rule:
    """Drops a field that cannot hold any of the policy's tokens: a misspelt, unused or forbidden one."""
    with Catalog.open(home.catalog_url) as catalog, StoreCluster.open(home) as custody:
        with catalog.read() as db:
            row, rule, _ = _checked(db, policy_name, origin)
            name = f"{rule.object}.{rule.field}"
            statement = approval_queue.unprotect_statement(db, row, "drop", [name])
        approved = approval_queue.require_approval(
            catalog, custody, statement, f"Drop {name} from {row.name}"
        )
        with catalog.write() as db:
            row, rule, smaller = _checked(db, policy_name, origin)
            approval_queue.consume_approvals(db, custody, row, approved)
            store_policy(db, custody, smaller, row.id, None)
            epoch = publish_epoch(db)
        wait_for_proxies(catalog, epoch)
        witnesses.sync_log(catalog, custody)
    return rule


def _checked(db: Connection, policy_name: str, origin: str) -> tuple[PolicyRow, Rule, Policy]:
    row = get_policy(db, policy_name)
    if row.state.is_ended:
        raise CpodError(f"{row.name} is {row.state}, so it cannot be changed.")
    policy = Policy.from_json(row.document)
    rule = next((rule for rule in policy.rules() if rule.origin == origin.lower()), None)
    if rule is None:
        raise CpodError(f"{row.name} has no field {origin}. Write it as Object.Field.")
    if not rule.forbid and records.may_have_tokens(db, row.id, rule.origin):
        raise CpodError(
            f"{origin} may hold sealed values, which would no longer open. It was kept. See `cpod release`."
        )
    if (lift := released_fields.latest_by_policy(db).get(row.id)) and rule.origin in lift.plaintext_fields:
        raise CpodError(f"{origin} is being released. Finish that, or run `cpod release --cancel`.")
    smaller = released_fields.without_fields(policy, {rule.origin})
    if not smaller.objects:
        raise CpodError(f"That is the last field of {policy.name}. Apply the right one first.")
    return row, rule, smaller
