"""Queries on the one org that a deployment serves, and on what the catalog knows about that org alone."""

import structlog
from sqlalchemy import Connection, select

from cpod.catalog import tables
from cpod.catalog.tables import deployment

log = structlog.get_logger()

_ANOTHER_ORG = "another org"  # As the scope of a clean field, it matches no rule, so the scan is outdated.


def get_org(db: Connection) -> str | None:
    """Returns the pinned org's id in 15 characters, or None if none is pinned yet."""
    return db.scalar(select(deployment.c.org_id))


def pin_org(db: Connection, org_id: str) -> str:
    """Pins `org_id` unless an org is pinned already. Returns the pinned one."""
    if db.execute(deployment.update().where(deployment.c.org_id.is_(None)).values(org_id=org_id)).rowcount:
        log.info("org_pinned", org_id=org_id)
    return str(get_org(db))


def replace_org(db: Connection, org_id: str) -> None:
    """Pins another org, and forgets what was true only of the last one.

    A copy of an org keeps its records' ids and time stamps, so a cursor would skip records that were never
    read, and a record that the copy lacks would pass for deleted. Keys, bindings and erasures stay.
    """
    db.execute(deployment.update().values(org_id=org_id))
    db.execute(tables.clean_fields.update().values(scope=_ANOTHER_ORG))
    for table in (
        tables.walk_cursors,
        tables.walk_revisits,
        tables.rewrite_cursors,
        tables.rewrite_fences,
        tables.rewrite_journal,
        tables.deletions,
        tables.sweeps,
    ):
        db.execute(table.delete())
