"""Logging what a proof shows of each version of a policy: its customer and its fields.

The signed document itself cannot be shown, since its `when` may name records.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.policy import Policy
from cpod.proof.disclosures import PolicyVersion
from cpod.state.versions import AppliedPolicy
from cpod.stores.identity import DeploymentIdentity


def log_policy_versions(db: Connection, identity: DeploymentIdentity, policy_id: str) -> None:
    """Logs each `PolicyVersion` that the log lacks, such as those from the time of the first release."""
    logged = Counter(each.digest() for each in audit_log.entries(db, policy_id, PolicyVersion).values())
    for version in _versions_of(audit_log.entries(db, policy_id, AppliedPolicy).values()):
        if logged[version.digest()]:
            logged[version.digest()] -= 1
        else:
            audit_log.append(db, policy_id, identity.sign(version))


def _versions_of(applied: Iterable[AppliedPolicy]) -> Iterator[PolicyVersion]:
    """Yields a version for each document that differs from the one before in what a proof shows."""
    shown = None
    scopes: dict[str, object] = {}  # Of every field that the policy has ever had.
    for entry in applied:
        policy = Policy.from_json(entry.document)
        rules = list(policy.rules())
        fields = tuple(sorted({f"{rule.object}.{rule.field}" for rule in rules if not rule.forbid}))
        current = {rule.origin: (rule.when, rule.forbid) for rule in rules}
        widened = any(scopes.get(origin, scope) != scope for origin, scope in current.items())
        scopes |= current
        if widened or shown != (policy.customer, fields):
            shown = policy.customer, fields
            yield PolicyVersion(
                policy_id=entry.policy_id,
                policy=policy.name,
                customer=policy.customer,
                fields=fields,
                widened=widened,
                at=entry.applied_at,
            )
