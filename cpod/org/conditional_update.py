"""Writes stored texts straight to a record, unless someone else has changed it since it was read."""

from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import format_datetime

from cpod.org.bulk import OWN_WRITE_HEADERS
from cpod.org.records import ObjectFields, StoredRecord
from cpod.org.session import Org

# If-Unmodified-Since counts in whole seconds, so it protects only a record whose last change is a second old.
QUIET_SECONDS = 1.0


def update_if_unmodified(
    org: Org, sobject: ObjectFields, record: StoredRecord, texts: Mapping[str, str | None]
) -> None:
    """Sets fields, by lower-case name. Raises an `OrgError` with status 412 if the record has changed.

    The caller must have seen the record unchanged for `QUIET_SECONDS`.
    """
    headers = dict(OWN_WRITE_HEADERS)
    if record.modstamp:
        since = datetime.fromisoformat(record.modstamp).astimezone(UTC)
        headers["If-Unmodified-Since"] = format_datetime(since, usegmt=True)
    fields = {sobject.schema.fields[name].name: text for name, text in texts.items()}
    org.send("PATCH", f"sobjects/{sobject.name}/{record.id}", json=fields, headers=headers)
