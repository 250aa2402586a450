"""Reading a whole object for a job that pauses between batches."""

from collections.abc import Iterator

from cpod.ids import short_id
from cpod.org.records import ObjectFields, StoredRecord, stored_batches
from cpod.org.session import Org, OrgError, checked_name


def walk_records(
    org: Org, layout: ObjectFields, after: str | None, size: int
) -> Iterator[list[StoredRecord]]:
    """With the recycle bin. Salesforce may drop the query's cursor while a Bulk job runs."""
    while True:
        started_after = after
        try:
            for batch in stored_batches(org, layout, after=after, deleted=True, size=size):
                after = batch[-1].id
                yield batch
        except OrgError as error:
            if error.code not in ("INVALID_QUERY_LOCATOR", "QUERY_TIMEOUT") or after == started_after:
                raise
        else:
            return


def count_records(org: Org, layout: ObjectFields, after: str | None) -> int:
    where = f" WHERE Id > '{short_id(after)}'" if after else ""
    soql = f"SELECT COUNT() FROM {checked_name(layout.name)}{where}"  # noqa: S608 - checked name and id
    return int(org.get("queryAll", q=soql)["totalSize"])
