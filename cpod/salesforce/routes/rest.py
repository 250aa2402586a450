"""Routes of the REST API."""

from enum import Enum, auto

from cpod.salesforce.routes.model import ANY, FLAG, ID, NAMES, TIME, Route


class Kind(Enum):
    """What a request on a route may hold, and so which parser reads it."""

    READ = auto()  # Names and ids only.
    FILE = auto()  # Like READ, and the reply is not scanned.
    QUERY = auto()
    CREATE = auto()
    UPDATE = auto()
    UPSERT = auto()
    LOOK_UP = auto()
    COLLECTION = auto()
    COLLECTION_UPSERT = auto()
    COLLECTION_READ = auto()
    TREE = auto()
    COMPOSITE = auto()
    BATCH = auto()
    GRAPH = auto()


_FIELDS = {"fields": NAMES}
_IDS = {"ids": r"[a-z\d, ]*|@\{[^{}]+\}(?:,@\{[^{}]+\})*"}
_UPDATE_ONLY = {"updateOnly": FLAG}
_SUBRESOURCES = "describe|layouts|compactLayouts|approvalLayouts|namedLayouts|listviews|quickActions"
_BLOBS = "Body|VersionData|LogFile|ContentData|Binary|Document"

ROUTES = (
    Route("GET HEAD", "{data}/(query|queryAll)", Kind.QUERY, {"q": ANY, "explain": ANY}),
    Route("GET HEAD", "{data}/(query|queryAll)/{locator}", Kind.READ),
    Route("GET HEAD DELETE", "{data}/sobjects/{object}/{id}", Kind.READ, _FIELDS),
    Route("POST", "{data}/sobjects/{object}(/Id)?", Kind.CREATE),
    Route("PATCH", "{data}/sobjects/{object}(/Id)?/{id}", Kind.UPDATE, _UPDATE_ONLY),
    Route("GET HEAD", "{data}/sobjects(/{object})?", Kind.READ),
    Route(
        "GET HEAD",
        f"{{data}}/sobjects/{{object}}/({_SUBRESOURCES})(/{{name}}|/{{id}})?(/describe|/results)?",
        Kind.READ,
        {"limit": r"\d+", "offset": r"\d+"},
    ),
    Route("GET", "{data}/sobjects/{object}/(updated|deleted)", Kind.READ, {"start": TIME, "end": TIME}),
    Route("GET HEAD", f"{{data}}/sobjects/{{object}}/{{id}}/({_BLOBS})", Kind.FILE),
    Route("GET HEAD", f"{{data}}/sobjects/{{object}}/{{id}}/richTextImageFields/{{field}}/{ID}", Kind.FILE),
    Route("GET HEAD DELETE", "{data}/sobjects/{object}/{id}/{field}", Kind.READ, _FIELDS),
    Route("GET HEAD DELETE", "{data}/sobjects/{object}/{field}/{value}", Kind.LOOK_UP, _FIELDS),
    Route("PATCH", f"{{data}}/sobjects/{{object}}/(?!{ID}/){{field}}/{{value}}", Kind.UPSERT, _UPDATE_ONLY),
    Route("POST PATCH", "{data}/composite/sobjects", Kind.COLLECTION),
    Route("DELETE", "{data}/composite/sobjects", Kind.READ, _IDS | {"allOrNone": FLAG}),
    Route("PATCH", "{data}/composite/sobjects/{object}/{field}", Kind.COLLECTION_UPSERT, _UPDATE_ONLY),
    Route("GET", "{data}/composite/sobjects/{object}", Kind.READ, _IDS | _FIELDS),
    Route("POST", "{data}/composite/sobjects/{object}", Kind.COLLECTION_READ),
    Route("POST", "{data}/composite", Kind.COMPOSITE),
    Route("POST", "{data}/composite/batch", Kind.BATCH),
    Route("POST", "{data}/composite/tree/{object}", Kind.TREE),
    Route("POST", "{data}/composite/graph", Kind.GRAPH),
    Route("GET HEAD", "(/services/data|{data})", Kind.READ),
    Route("GET", "{data}/limits(/recordCount)?", Kind.READ, {"sObjects": NAMES}),
    Route("GET", "{data}/recent", Kind.READ, {"limit": r"\d+"}),
    Route(
        "GET",
        "{data}/analytics/(reports|dashboards)(/{id}(/describe)?)?",
        Kind.READ,
        {"includeDetails": FLAG},
    ),
    Route("GET", "{data}/tooling/sobjects(/{object}(/describe|/{id})?)?", Kind.READ, _FIELDS),
    Route("GET", "/services/oauth2/userinfo", Kind.READ, {"format": "json|xml"}),
    # Any other resource, named by one word and perhaps record ids. A longer path could spell out a value.
    Route("GET HEAD DELETE", f"({{data}}|/services/apexrest)/[a-z][a-z_-]*(/(?=\\d*[a-z]){ID})*", Kind.READ),
)
