"""The routes that cpod understands. Whatever is not in this table may not carry data."""

import re
from dataclasses import dataclass, field
from enum import Enum, auto

ID = r"(?=[a-z]*\d)(?:[a-z\d]{18}|[a-z\d]{15})"  # The digit tells an id from a field name of that length.
_NAMES = r"[\w., ]*"
_FLAG = r"true|false"
_TIME = r"\d{4}-\d\d-\d\d[T ][\d:.]+(?:Z|[ +-][\d:]+)?"
_ANY = r"(?s:.*)"

_PLACEHOLDERS = {
    "data": r"/services/data/(?:v\w+(?:\.\d+)?|latest)",
    "object": r"(?P<object>[a-z]\w*)",
    "field": r"(?P<field>[a-z]\w*)",
    "id": rf"(?P<id>{ID}|@\{{[^{{}}/]+\}})",
    "value": r"(?P<value>.+?)",
    "name": r"[a-z][\w.]*",
    "locator": rf"{ID}-\d+",
}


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


@dataclass(frozen=True, slots=True)
class Route:
    methods: str
    template: str  # A regular expression with placeholders.
    kind: Kind
    parameters: dict[str, str] = field(default_factory=dict)  # Name to the form of its value.


_FIELDS = {"fields": _NAMES}
_IDS = {"ids": r"[a-z\d, ]*|@\{[^{}]+\}(?:,@\{[^{}]+\})*"}
_UPDATE_ONLY = {"updateOnly": _FLAG}
_SUBRESOURCES = "describe|layouts|compactLayouts|approvalLayouts|namedLayouts|listviews|quickActions"
_BLOBS = "Body|VersionData|LogFile|ContentData|Binary|Document"

ROUTES = (
    Route("GET HEAD", "{data}/(query|queryAll)", Kind.QUERY, {"q": _ANY, "explain": _ANY}),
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
    Route("GET", "{data}/sobjects/{object}/(updated|deleted)", Kind.READ, {"start": _TIME, "end": _TIME}),
    Route("GET HEAD", f"{{data}}/sobjects/{{object}}/{{id}}/({_BLOBS})", Kind.FILE),
    Route("GET HEAD", f"{{data}}/sobjects/{{object}}/{{id}}/richTextImageFields/{{field}}/{ID}", Kind.FILE),
    Route("GET HEAD DELETE", "{data}/sobjects/{object}/{id}/{field}", Kind.READ, _FIELDS),
    Route("GET HEAD DELETE", "{data}/sobjects/{object}/{field}/{value}", Kind.LOOK_UP, _FIELDS),
    Route("PATCH", f"{{data}}/sobjects/{{object}}/(?!{ID}/){{field}}/{{value}}", Kind.UPSERT, _UPDATE_ONLY),
    Route("POST PATCH", "{data}/composite/sobjects", Kind.COLLECTION),
    Route("DELETE", "{data}/composite/sobjects", Kind.READ, _IDS | {"allOrNone": _FLAG}),
    Route("PATCH", "{data}/composite/sobjects/{object}/{field}", Kind.COLLECTION_UPSERT, _UPDATE_ONLY),
    Route("GET", "{data}/composite/sobjects/{object}", Kind.READ, _IDS | _FIELDS),
    Route("POST", "{data}/composite/sobjects/{object}", Kind.COLLECTION_READ),
    Route("POST", "{data}/composite", Kind.COMPOSITE),
    Route("POST", "{data}/composite/batch", Kind.BATCH),
    Route("POST", "{data}/composite/tree/{object}", Kind.TREE),
    Route("POST", "{data}/composite/graph", Kind.GRAPH),
    Route("GET HEAD", "(/services/data|{data})", Kind.READ),
    Route("GET", "{data}/limits(/recordCount)?", Kind.READ, {"sObjects": _NAMES}),
    Route("GET", "{data}/recent", Kind.READ, {"limit": r"\d+"}),
    Route(
        "GET",
        "{data}/analytics/(reports|dashboards)(/{id}(/describe)?)?",
        Kind.READ,
        {"includeDetails": _FLAG},
    ),
    Route("GET", "{data}/tooling/sobjects(/{object}(/describe|/{id})?)?", Kind.READ, _FIELDS),
    Route("GET", "/services/oauth2/userinfo", Kind.READ, {"format": "json|xml"}),
    # Any other resource, named by one word and perhaps record ids. A longer path could spell out a value.
    Route("GET HEAD DELETE", f"({{data}}|/services/apexrest)/[a-z][a-z_-]*(/(?=\\d*[a-z]){ID})*", Kind.READ),
)

_FLAGS = re.ASCII | re.IGNORECASE


def _compile(template: str) -> re.Pattern[str]:
    expanded = re.sub(r"\{([a-z]+)\}", lambda name: _PLACEHOLDERS[name[1]], template)
    return re.compile(f"{expanded}/?", _FLAGS)


_BY_METHOD = {
    method: [(route, _compile(route.template)) for route in ROUTES if method in route.methods.split()]
    for method in ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE")
}


def find_route(method: str, raw_path: str) -> tuple[Route, re.Match[str]] | None:
    """Matches the path as it was sent, so that an odd spelling of a known route counts as unknown."""
    for route, pattern in _BY_METHOD.get(method, ()):
        if found := pattern.fullmatch(raw_path):
            return route, found
    return None


def accepts(route: Route, name: str, value: str) -> bool:
    return name in route.parameters and re.fullmatch(route.parameters[name], value, _FLAGS) is not None
