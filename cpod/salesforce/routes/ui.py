"""Routes of UI API, quick actions and GraphQL."""

from enum import Enum, auto

from cpod.salesforce.routes.model import ID, Route
from cpod.salesforce.routes.options import OPTIONS


class UiKind(Enum):
    """What a request on a route of UI API, quick actions or GraphQL does."""

    READ = auto()  # The request has only names and ids. That includes a deletion by id.
    CREATE = auto()
    UPDATE = auto()
    BATCH = auto()
    QUICK_ACTION = auto()
    PERFORM_ACTION = auto()  # A quick action, in the form of UI API.
    GRAPHQL = auto()


_IDS = rf"{ID}(?:(?:,|%2C){ID})*"
_OBJECTS = r"[a-z]\w*(?:(?:,|%2C)[a-z]\w*)*"
_READ = OPTIONS | {"recordTypeId": ID}
_ACTION = "{data}(/sobjects/{object})?/quickActions/{name}"

ROUTES = (
    Route("POST", "{data}/ui-api/records", UiKind.CREATE),
    Route("POST", "{data}/ui-api/records/batch", UiKind.BATCH),
    Route("PATCH", "{data}/ui-api/records/{id}", UiKind.UPDATE),
    Route("GET DELETE", "{data}/ui-api/records/{id}", UiKind.READ, _READ),
    Route("GET", f"{{data}}/ui-api/(records/batch|record-ui)/{_IDS}", UiKind.READ, _READ),
    Route("GET", "{data}/ui-api/records/{id}/child-relationships/{field}", UiKind.READ, _READ),
    Route("GET", "{data}/ui-api/related-list-records/{id}/{field}", UiKind.READ, _READ),
    Route("GET", "{data}/ui-api/list-(ui|info|records)/({id}|{object}(/{name})?)", UiKind.READ, _READ),
    Route("GET", f"{{data}}/ui-api/object-info(/batch/{_OBJECTS}|/{{object}})?", UiKind.READ),
    Route("GET", "{data}/ui-api/object-info/{object}/picklist-values/{id}(/{field})?", UiKind.READ),
    Route("GET", "{data}/ui-api/layout/{object}", UiKind.READ, _READ),
    Route(
        "GET", "{data}/ui-api/record-defaults(/template)?/(create/{object}|clone/{id})", UiKind.READ, _READ
    ),
    Route("POST", _ACTION, UiKind.QUICK_ACTION),
    Route("POST PATCH", "{data}/ui-api/actions/perform-quick-action/{name}", UiKind.PERFORM_ACTION),
    Route("POST", "{data}/graphql", UiKind.GRAPHQL),
)
