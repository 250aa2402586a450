"""`cpod repin`: serves another org, such as a refreshed sandbox, which has the same tokens and a new id."""

from dataclasses import dataclass

from sqlalchemy import Connection

from cpod.admin.approvals.queue import require_approval
from cpod.admin.context import AdminContext
from cpod.audit import log as audit_log
from cpod.catalog import approvals as request_rows
from cpod.catalog import pending_keys, pinned_org, rewrite_journal
from cpod.errors import CpodError, InvalidArgument
from cpod.ids import short_id
from cpod.state.pinned_org import Repin, agrees_with_setting, list_repins
from cpod_keystore.protocol.statements import now


@dataclass(frozen=True, slots=True)
class RepinResult:
    """The org that is served now, and the one that was. They are the same if nothing had to change."""

    org_id: str
    old_org_id: str


def repin(context: AdminContext, given_id: str, *, old_org_gone: bool = False) -> RepinResult:
    """Pins another org and logs that. If there are operators, it raises ApprovalNeeded until they approve.

    While writes to the old org are unsettled it refuses, unless that org is gone. The new org would not have
    them, so their keys would be discarded and their values lost.
    """
    org_id, setting, key = short_id(given_id) or "", context.home.config.org_id, context.cluster.public_key
    if not org_id.startswith("00D"):
        raise InvalidArgument("org_id", "must be 15 or 18 characters that start with 00D")
    context.close_key_pages()  # So that every proxy has reported the keys that it handed out.
    with context.catalog.write() as db:
        old = pinned_org.pin_org(db, short_id(setting or "") or org_id)
        if short_id(setting or "") != org_id and not agrees_with_setting(db, old, setting, key):
            raise CpodError(f"org_id in cpod.yaml names yet another org. Set it to {org_id} first.")
        if old == org_id:
            return RepinResult(org_id, old)
        if not old_org_gone:
            _refuse_unsettled_writes(db, old)
        statement = Repin(old_org_id=old, org_id=org_id, sequence=len(list_repins(db)), issued_at=now())
    approved = require_approval(context, statement, f"Serve org {org_id} in place of {old}")
    with context.change() as db:
        if (pinned_org.get_org(db), len(list_repins(db))) != (old, statement.sequence):
            raise CpodError("Another org has been pinned meanwhile. Run this again.")
        if not old_org_gone:
            _refuse_unsettled_writes(db, old)
        pinned_org.replace_org(db, org_id)
        audit_log.append(db, None, context.cluster.identity.sign(approved))
        request_rows.remove_request(db, approved.subject(key))
    return RepinResult(org_id, old)


def _refuse_unsettled_writes(db: Connection, old_org_id: str) -> None:
    pending, journalled = sum(pending_keys.count_by_policy(db).values()), rewrite_journal.count_entries(db)
    if pending or journalled:
        raise CpodError(
            f"Some writes to org {old_org_id} are not settled. Pending keys: {pending:,}. Values in the "
            f"journal of a migration or release: {journalled:,}.\n"
            "If that org still exists, first run `cpod upkeep` and any interrupted job with a login to it, "
            "or it may lose those values.\n"
            "If it is gone, as after a sandbox refresh, add --old-org-gone."
        )
