"""Routes of UI API, quick actions and GraphQL."""

from enum import Enum, auto

from cpod.salesforce.routes.model import FLAG, ID, NAMES, Route


class UiKind(Enum):
    """What a request on a route of UI API, quick actions or GraphQL does."""

    READ = auto()  # The request has only names and ids. That includes a deletion by id.
    CREATE = auto()
    UPDATE = auto()
    BATCH = auto()
    QUICK_ACTION = auto()
    GRAPHQL = auto()


_IDS = rf"{ID}(?:(?:,|%2C){ID})*"
_OBJECTS = r"[a-z]\w*(?:(?:,|%2C)[a-z]\w*)*"
_SHAPE = {
    **dict.fromkeys(("fields", "optionalFields", "childRelationships", "layoutTypes", "modes"), NAMES),
    **dict.fromkeys(("formFactor", "layoutType", "mode"), "[a-z]+"),
    **{"recordTypeId": ID, "pageSize": r"\d{1,4}", "updateMru": FLAG},
}
_PAGE = {"page": r"\d{1,4}", "pageToken": r"\d{1,4}"}
_SAVE = dict.fromkeys(
    (
        *("triggerOtherEmail", "triggerUserEmail", "useDefaultRule"),
        *("handleOwnerChange", "includeFieldsInResponse"),
    ),
    FLAG,
)
_ACTION = "{data}(/sobjects/{object})?/quickActions/{name}"

ROUTES = (
    Route("POST", "{data}/ui-api/records", UiKind.CREATE, _SAVE),
    Route("POST", "{data}/ui-api/records/batch", UiKind.BATCH, _SAVE),
    Route("PATCH", "{data}/ui-api/records/{id}", UiKind.UPDATE, _SAVE),
    Route("GET DELETE", "{data}/ui-api/records/{id}", UiKind.READ, _SHAPE),
    Route("GET", f"{{data}}/ui-api/(records/batch|record-ui)/{_IDS}", UiKind.READ, _SHAPE),
    Route("GET", "{data}/ui-api/records/{id}/child-relationships/{field}", UiKind.READ, _SHAPE | _PAGE),
    Route("GET", "{data}/ui-api/related-list-records/{id}/{field}", UiKind.READ, _SHAPE | _PAGE),
    Route(
        "GET", "{data}/ui-api/list-(ui|info|records)/({id}|{object}(/{name})?)", UiKind.READ, _SHAPE | _PAGE
    ),
    Route("GET", f"{{data}}/ui-api/object-info(/batch/{_OBJECTS}|/{{object}})?", UiKind.READ),
    Route("GET", "{data}/ui-api/object-info/{object}/picklist-values/{id}(/{field})?", UiKind.READ),
    Route("GET", "{data}/ui-api/layout/{object}", UiKind.READ, _SHAPE),
    Route(
        "GET", "{data}/ui-api/record-defaults(/template)?/(create/{object}|clone/{id})", UiKind.READ, _SHAPE
    ),
    Route("POST", _ACTION, UiKind.QUICK_ACTION),
    Route("POST", "{data}/graphql", UiKind.GRAPHQL),
)
