"""Reading and changing the roster of operators."""

from cpod.admin import sync_recipients
from cpod.admin.approvals.queue import require_approval
from cpod.admin.context import AdminContext
from cpod.admin.offsite import kits
from cpod.auth import operators
from cpod.auth.operators import PublishedRoster
from cpod_keystore.protocol.approvals import Roster


def read_roster_chain(context: AdminContext) -> tuple[Roster, ...]:
    """Every roster that there has been. The last is in force."""
    with context.catalog.read() as db:
        return operators.current_chain(db, context.cluster)


def read_roster_status(context: AdminContext) -> PublishedRoster | None:
    """The roster in force, and the stores that do not enforce it yet. None until there are operators."""
    if not (chain := read_roster_chain(context)):
        return None
    answers = context.cluster.roster_chains()
    behind = {
        store.id: answers.failures.get(store.id, "it has not been told")
        for store in context.cluster.identity.in_service()
        if len(answers.results.get(store.id, ())) < chain[-1].sequence
    }
    return PublishedRoster(chain[-1], behind)


def change_roster(context: AdminContext, roster: Roster, summary: str) -> PublishedRoster:
    """Puts a roster in force. Raises ApprovalNeeded until the present operators have approved it."""
    sync_recipients.check_roster(context, roster)
    approved = require_approval(context, roster, summary)
    published = operators.publish_roster(context.catalog, context.cluster, approved)
    kits.send_if_possible(context.home)
    return published
