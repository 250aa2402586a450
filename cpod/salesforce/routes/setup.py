"""REST routes of the Tooling API and the Metadata API, which change how an org is set up.

Tooling queries and describes are among the routes of `rest`, since a composite request may have them.
"""

from enum import Enum, auto

from cpod.salesforce.routes.model import FLAG, Route


class SetupKind(Enum):
    """What the body of a request on a route of the Tooling API or the Metadata API has."""

    NAMES = auto()  # Nothing, or only names, ids and options.
    RECORD = auto()
    COLLECTION = auto()
    COMPOSITE = auto()
    DEPLOY = auto()  # A ZIP file with options, or the id of a validated deployment.


_OBJECT = "{data}/tooling/sobjects/(?!ApexExecutionOverlayAction){object}"
_TESTS = {
    **dict.fromkeys(("category", "namespacePrefix", "nextRecord"), r"[\w.]*"),
    **{"showAllMethods": FLAG, "pageSize": r"\d{1,5}"},
}

ROUTES = (
    Route("POST", _OBJECT, SetupKind.RECORD),
    Route("PATCH", f"{_OBJECT}/{{id}}", SetupKind.RECORD),
    Route("DELETE", "{data}/tooling/sobjects/{object}/{id}", SetupKind.NAMES),
    Route("GET", "{data}/tooling/sobjects/{object}/{id}/(Body|Source)", SetupKind.NAMES),
    Route("POST PATCH", "{data}/tooling/composite/sobjects", SetupKind.COLLECTION),
    Route(
        "DELETE",
        "{data}/tooling/composite/sobjects",
        SetupKind.NAMES,
        {"ids": r"(?:[a-z\d]{15,18},?)*", "allOrNone": FLAG},
    ),
    Route("POST", "{data}/tooling/composite(/batch)?", SetupKind.COMPOSITE),
    Route("POST", "{data}/tooling/(runTestsAsynchronous|runTestsSynchronous)", SetupKind.NAMES),
    Route("GET", "{data}/tooling/tests", SetupKind.NAMES, _TESTS),
    Route("GET", "{data}/tooling/completions", SetupKind.NAMES, {"type": "[a-z]*"}),
    Route("POST", "{data}/metadata/deployRequest(/{id})?", SetupKind.DEPLOY),
    Route("GET PATCH", "{data}/metadata/deployRequest/{id}", SetupKind.NAMES, {"includeDetails": FLAG}),
)
