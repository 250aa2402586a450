"""Routes of the REST API."""

from enum import Enum, auto

from cpod.salesforce.routes.model import ANY, CERTAIN_IDS, FLAG, ID, NAMES, TIME, Route
from cpod.salesforce.routes.options import COUNTS, OPTIONS


class RestKind(Enum):
    """What a request on a REST route may contain, and so which parser reads it."""

    READ = auto()  # The request has only names and ids. That includes a deletion by id.
    FILE = auto()  # Like READ, and the reply is not scanned.
    QUERY = auto()
    SEARCH = auto()  # SOSL.
    SEARCH_BY_PARAMETERS = auto()
    SEARCH_BY_BODY = auto()
    TOOLING_QUERY = auto()
    CREATE = auto()
    UPDATE = auto()
    UPSERT = auto()
    LOOK_UP = auto()  # Reads or deletes a record that is named by a field's value.
    COLLECTION = auto()
    COLLECTION_UPSERT = auto()
    COLLECTION_READ = auto()
    TREE = auto()
    COMPOSITE = auto()
    BATCH = auto()
    COMPOSITE_GRAPH = auto()
    GENERAL = auto()  # It has no route of its own, and passes by the rules in general.py.
    ALLOWED = auto()  # `allow` in cpod.yaml lists it, so nothing in the request is checked.


# The kinds whose check can only pass or refuse a request, so that `allow` can take its place.
ALLOWABLE = frozenset({RestKind.TOOLING_QUERY, RestKind.GENERAL})
ALLOWED_ROUTE = Route("", "", RestKind.ALLOWED)


_FIELDS = {"fields": NAMES}
_QUERY = {"q": ANY, "columns": FLAG}
_IDS = {"ids": r"[a-z\d, ]*|@\{[^{}]+\}(?:,@\{[^{}]+\})*"}
_UPDATE_ONLY = {"updateOnly": FLAG}
_RELEVANT = {"sobjects": NAMES, "lastUpdatedId": r"[\w-]*", "*.lastUpdatedId": r"[\w-]*"}
_SUBRESOURCES = "describe|layouts|compactLayouts|approvalLayouts|namedLayouts|listviews|quickActions"
_WORD_AND_IDS = rf"[a-z][a-z_-]*(/{CERTAIN_IDS})*"
_BLOBS = "Body|VersionData|LogFile|ContentData|Binary|Document"
# A report as it was saved. `pv0` and the like set its filters, so they are left out on purpose.
_REPORT_EXPORT = {
    **dict.fromkeys(("export", "csv", "excel", "details"), "[01]?|yes|no|true|Export"),
    "enc": r"UTF-8|ISO-8859-1",
    "xf": "csv|localecsv",
    "isdtp": "p1|vw|nv|mn|lt",
}
_FILE = {"file": CERTAIN_IDS, "lastMod": r"\d{10}000"}
SEARCH_OPTIONS = {
    **dict.fromkeys(("defaultLimit", "overallLimit", "offset"), r"\d+"),
    **dict.fromkeys(("spellCorrection", "updateTracking", "updateViewStat"), FLAG),
    **dict.fromkeys(("netWorkIds", "pricebookId"), rf"(?:{ID}[, ]*)*"),
    "in": "ALL|NAME|EMAIL|PHONE|SIDEBAR",
    "metadata": "LABELS",
    "division": r"[a-z][\w ]*",
    "snippet": r"target_?length|(?:target_length=)?\d{1,4}",
}
_SEARCH_PARAMETERS = {
    **dict.fromkeys(("q", "fields", "*.fields", "*.where", "*.orderBy"), ANY),
    **{"sobject": r"\w+", "*.limit": r"\d+", "dataCategory": r"[\w(), ]*"},
    **SEARCH_OPTIONS,
}

ROUTES = (
    Route("GET", "{data}/search", RestKind.SEARCH, {"q": ANY}),
    Route(
        "GET", "{data}/parameterizedSearch", RestKind.SEARCH_BY_PARAMETERS, _SEARCH_PARAMETERS, ("sobject",)
    ),
    Route("POST", "{data}/parameterizedSearch", RestKind.SEARCH_BY_BODY),
    Route("GET", "{data}/search/(scopeOrder|layout)", RestKind.READ, {"q": r"[a-z]\w*(?:,[a-z]\w*)*"}),
    Route(
        "GET HEAD",
        "{data}(/sobjects/{object})?/quickActions/{name}(/describe|/defaultValues(/{id})?)?",
        RestKind.READ,
    ),
    Route("GET", "{data}/tooling/query", RestKind.TOOLING_QUERY, _QUERY),
    Route("GET", "{data}/tooling/query/{locator}", RestKind.READ, dropped=("q",)),
    Route(
        "GET HEAD",
        f"{{data}}/sobjects/{{object}}/describe/(layouts|compactLayouts|approvalLayouts|namedLayouts)(/{{name}}|/{ID}(,{ID})*)?",
        RestKind.READ,
    ),
    Route("GET", "{data}/sobjects/relevantItems", RestKind.READ, _RELEVANT),
    Route("GET", "{data}/sobjects/{object}(/{id})?/(eventSchema|suggestedArticles)", RestKind.READ, OPTIONS),
    Route(
        "GET",
        f"{{data}}/(chatter|connect)(/communities/{ID}(/chatter)?)?/files/{ID}/(content|rendition)",
        RestKind.FILE,
        OPTIONS,
    ),
    Route("GET", "{data}/sobjects/{object}/listviews/recent", RestKind.READ),
    Route("GET", "{data}/compactLayouts", RestKind.READ, {"q": r"[a-z]\w*(?:,[a-z]\w*)*"}),
    Route("GET", "{data}/appMenu/(AppSwitcher|Salesforce1)", RestKind.READ),
    Route("GET", f"{{data}}/chatter/users/(me|{CERTAIN_IDS})", RestKind.READ, OPTIONS),
    Route("GET", "{data}/process/(approvals|rules)", RestKind.READ),
    Route("GET", "{data}/actions/(standard|custom)(/[a-z][a-z_]*)?", RestKind.READ),
    Route("GET HEAD", "{data}/(query|queryAll)", RestKind.QUERY, _QUERY | {"explain": ANY}),
    Route("GET HEAD", "{data}/(query|queryAll)/{locator}", RestKind.READ, dropped=("q",)),
    Route("GET HEAD DELETE", "{data}/sobjects/{object}/{id}", RestKind.READ, _FIELDS),
    Route("POST", "{data}/sobjects/{object}(/Id)?", RestKind.CREATE),
    Route("PATCH", "{data}/sobjects/{object}(/Id)?/{id}", RestKind.UPDATE, _UPDATE_ONLY),
    Route("GET HEAD", "{data}/sobjects(/{object})?", RestKind.READ),
    Route(
        "GET HEAD",
        f"{{data}}/sobjects/{{object}}/({_SUBRESOURCES})(/{{name}}|/{{id}})?(/describe|/results)?",
        RestKind.READ,
        {"limit": r"\d+", "offset": r"\d+"},
    ),
    Route("GET", "{data}/sobjects/{object}/(updated|deleted)", RestKind.READ, {"start": TIME, "end": TIME}),
    Route("GET HEAD", f"{{data}}/sobjects/{{object}}/{{id}}/({_BLOBS})", RestKind.FILE),
    Route(
        "GET HEAD", f"{{data}}/sobjects/{{object}}/{{id}}/richTextImageFields/{{field}}/{ID}", RestKind.FILE
    ),
    Route("GET HEAD DELETE", "{data}/sobjects/{object}/{id}/{field}", RestKind.READ, _FIELDS),
    Route("GET HEAD DELETE", "{data}/sobjects/{object}/{field}/{value}", RestKind.LOOK_UP, _FIELDS),
    Route(
        "PATCH", f"{{data}}/sobjects/{{object}}/(?!{ID}/){{field}}/{{value}}", RestKind.UPSERT, _UPDATE_ONLY
    ),
    Route("POST PATCH", "{data}/composite/sobjects", RestKind.COLLECTION),
    Route("DELETE", "{data}/composite/sobjects", RestKind.READ, _IDS | {"allOrNone": FLAG}),
    Route("PATCH", "{data}/composite/sobjects/{object}/{field}", RestKind.COLLECTION_UPSERT, _UPDATE_ONLY),
    Route("GET", "{data}/composite/sobjects/{object}", RestKind.READ, _IDS | _FIELDS),
    Route("POST", "{data}/composite/sobjects/{object}", RestKind.COLLECTION_READ),
    Route("POST", "{data}/composite", RestKind.COMPOSITE),
    Route("POST", "{data}/composite/batch", RestKind.BATCH),
    Route("POST", "{data}/composite/tree/{object}", RestKind.TREE),
    Route("POST", "{data}/composite/graph", RestKind.COMPOSITE_GRAPH),
    Route("GET HEAD", "(/services/data|{data})", RestKind.READ),
    Route("GET", "{data}/limits(/recordCount)?", RestKind.READ, {"sObjects": NAMES}),
    Route("GET", "{data}/recent", RestKind.READ, {"limit": r"\d+"}),
    Route(
        "GET",
        "{data}/analytics/(reports|dashboards)(/{id}(/describe)?)?",
        RestKind.READ,
        OPTIONS,
    ),
    Route("GET", "{data}/tooling/sobjects(/{object}(/describe|/{id})?)?", RestKind.READ, _FIELDS),
    # Any other resource, named by one word and perhaps record ids. A longer path could spell out a value.
    Route("GET HEAD DELETE", f"{{data}}/{_WORD_AND_IDS}", RestKind.READ, OPTIONS),
    Route("GET HEAD DELETE", f"/services/apexrest/{_WORD_AND_IDS}", RestKind.READ, COUNTS),
    Route("GET", f"/(?=00O){ID}", RestKind.READ, _REPORT_EXPORT),
    Route("GET HEAD", r"/servlet/servlet\.(FileDownload|ImageServer)", RestKind.FILE, _FILE),
    Route("GET HEAD", "/servlet/rtaImage", RestKind.FILE),
    Route("GET HEAD", rf"/sfc/servlet\.shepherd/(version|document)/download(/{ID})+", RestKind.FILE),
    Route("GET", "/services/wsdl/(partner|enterprise|metadata|tooling|apex|class/{name})", RestKind.FILE),
)
