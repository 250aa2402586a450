"""Warns before a revocation that the certificate will be amber for want of a clean scan.

Afterwards is too late: a destroyed policy can be neither scanned nor migrated.
"""

from sqlalchemy import Connection

from cpod.admin.policy_rows import list_live_policies
from cpod.admin.proofs.scans import unscanned_rules
from cpod.audit import log as audit_log
from cpod.catalog.policies import PolicyRow
from cpod.policy import Policy
from cpod.policy.customers import belongs_to
from cpod.proof.disclosures import Scan


def list_scan_warnings(db: Connection, name: str | None, customer: str | None) -> list[str]:
    """A warning for the named policy, or for each of a customer's, unless its last scan shows it clean."""
    unscanned = set(unscanned_rules(db))
    warnings = []
    for row in list_live_policies(db):
        policy = Policy.from_json(row.document)
        is_selected = belongs_to(policy.customer, customer) if customer else row.name == name
        if is_selected and (
            fault := _find_fault(db, row, is_outdated=not unscanned.isdisjoint(policy.rules()))
        ):
            warnings.append(
                f"{fault} Destroying the key does not delete values in the clear, and the certificate will "
                "be amber. Run `cpod scan` first, and `cpod migrate` if it finds any."
            )
    return warnings


def _find_fault(db: Connection, row: PolicyRow, *, is_outdated: bool) -> str | None:
    if (found := audit_log.last_entry(db, row.id, Scan)) is None:
        return f"Policy {row.name} has not been scanned."
    _, scan = found
    if not scan.is_clean:
        return f"The last scan of policy {row.name}, on {scan.at[:10]}, was not clean."
    if is_outdated:
        return f"Policy {row.name} has changed since its last scan, on {scan.at[:10]}."
    return None
