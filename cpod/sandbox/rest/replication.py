"""The ids of records deleted within a span of time."""

from datetime import UTC, datetime, timedelta

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.values import timestamp
from cpod.sandbox.rest.calls import Call, Reply, Route, sobject_in_url

KEPT = timedelta(days=15)
MAX_IDS = 600_000


def deleted(call: Call, name: str) -> Reply:
    sobject, store = sobject_in_url(name), call.org.store
    try:
        start, end = (timestamp(datetime.fromisoformat(call.params[side])) for side in ("start", "end"))
    except (KeyError, ValueError, OverflowError):
        raise ApiError("INVALID_REPLICATION_DATE", "start and end must be dateTimes") from None
    earliest = max(timestamp(datetime.now(UTC) - KEPT), store.delete_log_start)
    if not earliest <= start < end:
        raise ApiError("INVALID_REPLICATION_DATE", "start must be before end, and within the delete log")
    records = [
        {"id": record_id, "deletedDate": moment}
        for record_id, moment in store.delete_log[sobject.name].items()
        if start <= moment <= end and record_id not in store.hidden
    ]
    if len(records) > MAX_IDS:
        raise ApiError("EXCEEDED_ID_LIMIT", "Too many ids: ask for a shorter span")
    return Reply(
        200, {"deletedRecords": records, "earliestDateAvailable": earliest, "latestDateCovered": end}
    )


ROUTES: list[Route] = [("GET", "sobjects/*/deleted", deleted)]
