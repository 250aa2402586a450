"""Recording scans, and which fields still lack a clean one."""

import hashlib
import json
from collections.abc import Iterable

from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.catalog import scans
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.policy import Policy, Rule
from cpod.proof.disclosures import Scan
from cpod.state import released_fields
from cpod.state.released_fields import ReleasedFields
from cpod.state.snapshot import LoadedPolicy
from cpod.stores.identity import DeploymentIdentity


def record_scan(
    db: Connection, deployment: DeploymentIdentity, scan: Scan, entry: LoadedPolicy, clean: Iterable[Rule]
) -> None:
    """`entry` is the policy as it was when the scan began."""
    audit_log.append(db, scan.policy_id, deployment.sign(scan))
    scans.set_clean_fields(
        db, scan.policy_id, [(rule.origin, _scope(rule, entry.released_fields)) for rule in clean]
    )


def rules_in_force(policy: Policy, lift: ReleasedFields | None) -> list[Rule]:
    """A released field is meant to be in the clear."""
    return [rule for rule in policy.rules() if not (lift and rule.origin in lift.released)]


def unscanned_rules(db: Connection) -> list[Rule]:
    """Of live policies, those that the latest scan did not find clean, or that have changed since."""
    clean, lifts = scans.list_clean_fields(db), released_fields.latest_by_policy(db)
    return [
        rule
        for row in list_policies(db)
        if not row.state.is_ended
        for rule in rules_in_force(Policy.from_json(row.document), lifts.get(row.id))
        if (row.id, rule.origin, _scope(rule, lifts.get(row.id))) not in clean
    ]


def is_outdated(db: Connection, row: PolicyRow) -> bool:
    """Whether what the latest scan found clean has since been widened or released."""
    lift = released_fields.latest_by_policy(db).get(row.id)
    current = {(row.id, rule.origin, _scope(rule, lift)) for rule in Policy.from_json(row.document).rules()}
    return any(clean[0] == row.id for clean in scans.list_clean_fields(db) - current)


def unscanned_fields(db: Connection) -> list[str]:
    """Likewise, as `Object.Field`."""
    return field_names(unscanned_rules(db))


def field_names(rules: Iterable[Rule]) -> list[str]:
    return sorted({rule.origin: f"{rule.object}.{rule.field}" for rule in rules}.values())


def unscanned_warning(fields: Iterable[str]) -> str:
    return (
        f"No scan has found these fields clean: {', '.join(fields)}. Values in the clear are not protected, "
        "and search cannot see them. Run `cpod scan`."
    )


def _scope(rule: Rule, lift: ReleasedFields | None) -> str:
    """Changes when values in the clear may have come under the rule, as after a cancelled release."""
    when = {name: sorted(values) for name, values in rule.when.items()}
    facts = [when, rule.forbid, lift and lift.digest()]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
