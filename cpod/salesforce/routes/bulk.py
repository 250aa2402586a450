"""Routes of Bulk API 2.0 and 1.0."""

from enum import Enum, auto

from cpod.salesforce.routes.model import FLAG, ID, Route


class BulkKind(Enum):
    """What a request on a Bulk route does. Members that start with V1 belong to Bulk API 1.0."""

    CREATE = auto()  # Settings, or settings and CSV as multipart.
    CREATE_QUERY = auto()
    UPLOAD = auto()
    CHANGE = auto()  # Closes or aborts a job, in either API.
    STATUS = auto()
    RESULTS = auto()
    DELETE = auto()
    READ = auto()  # About one job, with no record ids in the reply that cpod needs.
    LIST = auto()
    V1_CREATE = auto()
    V1_BATCH = auto()  # Records, or a query.
    V1_STATUS = auto()
    V1_BATCH_STATUS = auto()
    V1_RESULTS = auto()


_INGEST = "(?P<jobs>{data}/jobs/ingest)"
_QUERY = "(?P<jobs>{data}/jobs/query)"
_V1 = r"(?P<jobs>/services/async/\d+\.\d+/job)"
_JOB = f"(?P<job>{ID})"
_BATCH = f"(?P<batch>{ID})"
_LOCATOR = r"[\w=+/-]*"
_LISTING = {
    "isPkChunkingEnabled": FLAG,
    "jobType": r"\w+",
    "concurrencyMode": r"\w+",
    "queryLocator": _LOCATOR,
}
_FORMAT = {"format": "json|xml|csv"}
_PAGING = {"locator": _LOCATOR, "maxRecords": r"\d*"}

ROUTES = (
    Route("POST", _INGEST, BulkKind.CREATE),
    Route("PUT", f"{_INGEST}/{_JOB}/batches", BulkKind.UPLOAD),
    Route("PATCH", f"{_INGEST}/{_JOB}", BulkKind.CHANGE),
    Route("GET", f"{_INGEST}/{_JOB}", BulkKind.STATUS),
    Route("GET", f"{_INGEST}/{_JOB}/(successfulResults|failedResults|unprocessedRecords)", BulkKind.RESULTS),
    Route("DELETE", f"{_INGEST}/{_JOB}", BulkKind.DELETE),
    Route("POST", _QUERY, BulkKind.CREATE_QUERY),
    Route("PATCH", f"{_QUERY}/{_JOB}", BulkKind.CHANGE),
    Route("GET DELETE", f"{_QUERY}/{_JOB}", BulkKind.READ),
    Route("GET", f"{_QUERY}/{_JOB}/(results|resultPages)", BulkKind.READ, _PAGING),
    Route("GET", "{data}/jobs/(ingest|query)", BulkKind.LIST, _LISTING),
    Route("GET", _V1, BulkKind.LIST, _LISTING),
    Route("GET", f"{_V1}/{_JOB}/spec", BulkKind.READ),
    Route("POST", _V1, BulkKind.V1_CREATE),
    Route("POST", f"{_V1}/{_JOB}", BulkKind.CHANGE),
    Route("GET", f"{_V1}/{_JOB}", BulkKind.V1_STATUS),
    Route("POST", f"{_V1}/{_JOB}/batch", BulkKind.V1_BATCH),
    Route("GET", f"{_V1}/{_JOB}/batch(/{_BATCH})?", BulkKind.V1_BATCH_STATUS),
    Route("GET", f"{_V1}/{_JOB}/batch/{_BATCH}/result", BulkKind.V1_RESULTS, _FORMAT),
    Route("GET", f"{_V1}/{_JOB}/batch/{_BATCH}/(request|result/{ID})", BulkKind.READ, _FORMAT),
)
