"""The rules for a REST request that has no route of its own.

Salesforce has some two thousand such resources. A request to one passes if no part of it could be a value:
its path is as these rules say, and each parameter and each member of its body is a flag, an id or an option.
"""

import re

from cpod.salesforce.routes.model import ANY, CERTAIN_IDS, Route
from cpod.salesforce.routes.options import OPTIONS
from cpod.salesforce.routes.rest import RestKind
from cpod.salesforce.routes.words import WORDS

# The APIs whose replies have text escaped for HTML.
ESCAPES_HTML = re.compile(
    r"/services/data/[^/]+/(?:ui-api|graphql|chatter|connect|commerce|wave)\b", re.IGNORECASE
)

_EVERY_METHOD = "GET HEAD POST PUT PATCH DELETE"
_IDS = re.compile(CERTAIN_IDS, re.ASCII | re.IGNORECASE)
# The APIs that write records or run code. They have only the routes that are listed for them.
_LISTED_ONLY = (
    "sobjects|composite|query|jobs|graphql|quickActions|tooling|metadata"
    "|ui-api/(records|actions/perform-quick-action)"
)
_NAME = r"[a-z_][\w.,-]*"
_NAMES = rf"(?>/({_NAME}|{CERTAIN_IDS})(?=/|\Z))*"  # Atomic, since an id can look like a name too.
# The resources whose paths name metadata, such as a list view or a dataset, and never a field's value.
_NAMING_METADATA = (
    "ui-api|analytics|wave|smartdatadiscovery|support|process|consent|localizedvalue|named-credentials"
)
# Likewise in Connect API, where a name may also be the three characters that start an object's ids.
_CONNECT_METADATA = (
    "conversation|custom-domain|experience-model|file-assets|lightning-types|motifs|notifications|preview-url"
    "|recommendation-strategies|search/sobjects|topics/data-category-(groups|rules)"
)
_COMMUNITY = "connect(/communities/({id}|internal))?"
_BY_KEY_PREFIX = r"chatter/(feeds/filter/\w+|users/\w+/recommendations)"
_SCHEDULE = {
    **dict.fromkeys(("type", "quantityScheduleType", "revenueScheduleType"), "[a-z]+"),
    **dict.fromkeys(("quantityScheduleInstallmentPeriod", "revenueScheduleInstallmentPeriod"), "[a-z]+"),
    **dict.fromkeys(("quantityScheduleInstallmentsNumber", "revenueScheduleInstallmentsNumber"), r"\d+"),
    **dict.fromkeys(
        ("quantity", "revenue", "quantityScheduleStartDate", "revenueScheduleStartDate"), r"[\d.-]+"
    ),
}

# Each rule is some methods, a path as in `Route.template`, and the parameters and members that it takes.
_RULES: tuple[tuple[str, str, dict[str, str]], ...] = (
    ("POST", "sobjects/(User|SelfServiceUser)/{id}/password", {"NewPassword": ANY}),
    ("PUT", "sobjects/OpportunityLineItem/{id}/OpportunityLineItemSchedules", _SCHEDULE),
    ("GET", r"event/eventSchema/[\w-]{22}", OPTIONS),
    ("GET POST", r"async/specifications/oas3(/[\w=-]+)?", {"resources": r"[\w/.*]+"}),
    # The org names the inputs of its actions and named queries, so one called `status` could be anything.
    ("GET HEAD POST", f"(actions|named/query){_NAMES}", {}),
    (_EVERY_METHOD, f"(?!{_LISTED_ONLY})({_NAMING_METADATA}){_NAMES}", OPTIONS),
    (_EVERY_METHOD, rf"{_COMMUNITY}/({_CONNECT_METADATA})(/[\w.,-]+)+", OPTIONS),
    (_EVERY_METHOD, rf"({_COMMUNITY}/)?{_BY_KEY_PREFIX}(/[\w-]+)+", OPTIONS),
    # Any other path must be made of Salesforce's own words and ids.
    (_EVERY_METHOD, rf"(?!{_LISTED_ONLY}|actions|named/)(?P<words>[\w,/-]+?)", OPTIONS),
)
_ROUTES = [Route(methods, f"{{data}}/{path}", RestKind.GENERAL, taken) for methods, path, taken in _RULES]
_PATTERNS = [(route, route.pattern()) for route in _ROUTES]


def find_general_route(method: str, raw_path: str) -> tuple[Route, re.Match[str]] | None:
    """The first rule that a method and path satisfy, with the match of the path. None if there is none."""
    for route, pattern in _PATTERNS:
        if method in route.methods.split() and (found := pattern.fullmatch(raw_path)):
            words = found["words"].split("/") if "words" in pattern.groupindex else []
            return (route, found) if all(word in WORDS or _IDS.fullmatch(word) for word in words) else None
    return None
