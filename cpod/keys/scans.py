"""Recording scans, and which fields still lack a clean one."""

import hashlib
import json
from collections.abc import Iterable

from sqlalchemy import Connection

from cpod.keys import audit
from cpod.keys.catalog import scans
from cpod.keys.catalog.policies import list_policies
from cpod.keys.deployment import Deployment
from cpod.policy import Policy, Rule
from cpod.proof.disclosures import Scan


def record(db: Connection, deployment: Deployment, scan: Scan, clean: Iterable[Rule]) -> None:
    """`clean` are the rules as they were during the scan."""
    audit.append(db, scan.policy_id, deployment.sign(scan))
    scans.set_clean(db, scan.policy_id, [(rule.origin, _scope(rule)) for rule in clean])


def unscanned_rules(db: Connection) -> list[Rule]:
    """Of live policies, those that the latest scan did not find clean, or that have changed since."""
    clean = scans.list_clean(db)
    return [
        rule
        for row in list_policies(db)
        if not row.state.is_ended
        for rule in Policy.from_json(row.document).rules()
        if (row.id, rule.origin, _scope(rule)) not in clean
    ]


def unscanned(db: Connection) -> list[str]:
    """Likewise, as `Object.Field`."""
    return names_of(unscanned_rules(db))


def names_of(rules: Iterable[Rule]) -> list[str]:
    return sorted({rule.origin: f"{rule.object}.{rule.field}" for rule in rules}.values())


def warning(fields: Iterable[str]) -> str:
    return (
        f"No scan has found these fields clean: {', '.join(fields)}. Values in the clear are not protected, "
        "and search cannot see them. Run `cpod scan`."
    )


def _scope(rule: Rule) -> str:
    when = {name: sorted(values) for name, values in rule.when.items()}
    return hashlib.sha256(json.dumps([when, rule.forbid], sort_keys=True).encode()).hexdigest()
