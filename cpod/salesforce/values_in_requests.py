"""Which requests could carry a field's value, whatever the policies are. In doubt the answer is yes."""

from cpod.salesforce.routes.bulk import BulkKind
from cpod.salesforce.routes.model import Route
from cpod.salesforce.routes.rest import RestKind
from cpod.salesforce.routes.sessions import SessionKind
from cpod.salesforce.routes.soap import SoapKind
from cpod.salesforce.routes.ui import UiKind
from cpod.salesforce.soql.lexer import LexemeCursor, MalformedQuery

# No policy changes what these send.
_WITHOUT_VALUES = {
    *(RestKind.READ, RestKind.FILE, RestKind.GENERAL, RestKind.ALLOWED, UiKind.READ),
    *(BulkKind.CHANGE, BulkKind.STATUS, BulkKind.RESULTS, BulkKind.DELETE, BulkKind.READ, BulkKind.LIST),
    *(BulkKind.V1_CREATE, BulkKind.V1_STATUS, BulkKind.V1_BATCH_STATUS, BulkKind.V1_RESULTS),
}
# Their handlers decide, once they have parsed the request.
_DECIDED_LATER = {
    *(RestKind.QUERY, RestKind.COLLECTION_READ, RestKind.COMPOSITE, RestKind.BATCH),
    *(BulkKind.CREATE_QUERY, BulkKind.V1_BATCH, *SoapKind, *SessionKind),
}
_SOAP_READS = {
    *("query", "queryAll", "queryMore", "retrieve", "getUpdated", "getDeleted", "delete", "undelete"),
    *("emptyRecycleBin", "getUserInfo", "getServerTimestamp", "logout", "invalidateSessions"),
}
# A literal after one of these words is a count, or the value of a field that cannot be protected.
_BEFORE_PLAIN_LITERALS = {"ID", "CREATEDDATE", "LASTMODIFIEDDATE", "SYSTEMMODSTAMP", "LIMIT", "OFFSET"}
_LITERALS = {"string", "date", "number", "currency"}


def route_has_values(route: Route) -> bool:
    return route.kind not in _WITHOUT_VALUES and route.kind not in _DECIDED_LATER


def soap_call_has_values(operation: str) -> bool:
    """Whether a SOAP call could have a value outside its queries."""
    return operation not in _SOAP_READS and not operation.startswith("describe")


def query_has_values(soql: str) -> bool:
    try:
        cursor = LexemeCursor(soql)
    except MalformedQuery:
        return True
    word, ahead = "", 0
    while (lexeme := cursor.peek(ahead)).kind != "end":
        if lexeme.kind in _LITERALS and word not in _BEFORE_PLAIN_LITERALS:
            return True
        if lexeme.kind == "word" and lexeme.key not in ("IN", "NOT"):
            word = lexeme.key
        ahead += 1
    return False
