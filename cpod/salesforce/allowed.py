"""The `allow` setting, and the refusals that say which entry of it would let a request through.

An entry names one thing that cpod cannot check, and that goes upstream unchecked:

    POST /services/apexrest/rates/*        a route, where * is one segment and ** is any number
    GET /services/data/*/limits?verbose    a parameter on a route
    header x-trace                         a header
    SOAP metadata deploy                   a SOAP call, by its API and its name
"""

import re
from collections.abc import Iterable

from cpod.errors import Refusal
from cpod.salesforce.shapes import HIDDEN, METHODS, header_shape, name_shape, route_shape

# Salesforce might read a path with one of these as another path.
ODD_SPELLING = re.compile(r"//|;|\\|%(2[def]|[3-7])", re.IGNORECASE)
# It is looked for anywhere in a path, since the API of an Experience Cloud site has a prefix.
_RECORD_WRITES = re.compile(
    r"""/services/(
        async | soap
      | data/[^/]*/(sobjects|composite|query|jobs|graphql|quickActions|tooling/composite)
      | data/[^/]*/ui-api/(records|actions/perform-quick-action)
    )""",
    re.IGNORECASE | re.VERBOSE,
)
# These run Apex that the request brings, which can write any record, even by GET.
_ANONYMOUS_APEX = re.compile(
    r"/tooling/(executeAnonymous|sobjects/ApexExecutionOverlayAction)", re.IGNORECASE
)


class Allowed:
    """The entries of `allow` in cpod.yaml. Letter case does not matter in them."""

    def __init__(self, entries: Iterable[str] = ()) -> None:
        self._routes: list[tuple[str, re.Pattern[str], str]] = []  # A method, a path and any parameter.
        self._others: set[str] = set()
        for entry in entries:
            first, _, rest = entry.partition(" ")
            if first in METHODS:
                path, _, parameter = rest.partition("?")
                self._routes.append((first, _path_pattern(path), parameter.lower()))
            else:
                self._others.add(entry.lower())

    def has_route(self, method: str, path: str) -> bool:
        return "" in self._parameters_on(method, path) and _may_be_allowed(method, path)

    def has_parameter(self, method: str, path: str, name: str) -> bool:
        listed = self._parameters_on(method, path) - {""}
        return name.lower() in listed - {HIDDEN} or (HIDDEN in listed and _may_be_allowed(method, path))

    def has_header(self, name: str) -> bool:
        return bool(self._others) and not self._others.isdisjoint(("header *", f"header {name.lower()}"))

    def has_call(self, api: str, name: str) -> bool:
        """Whether a SOAP call is listed. The caller must not ask about one that writes records."""
        return not self._others.isdisjoint((f"soap {api} *", f"soap {api} {name.lower()}"))

    def _parameters_on(self, method: str, path: str) -> set[str]:
        """The parameters of the entries that match a request. That of a whole route's entry is empty."""
        return {name for each, pattern, name in self._routes if each == method and pattern.fullmatch(path)}


NOTHING = Allowed()


def route_refusal(method: str, path: str, reason: str = "") -> Refusal:
    """The refusal of a route that cpod does not know, or of a request that fails its route's check."""
    shape = route_shape(method, path)
    reason = f"{shape}: {reason}" if reason else f"cpod cannot show that {shape} holds no protected value."
    if _may_be_allowed(method, path):
        return _refusal("CPOD_ROUTE_REFUSED", reason, shape, 403, route=shape)
    because = "writes records" if _writes_records(method, path) else "could be read as another request"
    message = f"{reason} No entry of `allow` covers it, because it {because}."
    return Refusal("CPOD_ROUTE_REFUSED", message, status=403, logged={"route": shape})


def parameter_refusal(method: str, path: str, name: str, value: str, *, has_route: bool = True) -> Refusal:
    """The refusal of a parameter that a route does not take, or not with this value.

    A request that has no route of its own passes or fails as a whole, so it gets the code of a refused route.
    """
    shape, shown = route_shape(method, path), name_shape(name) if value.strip("=") else HIDDEN
    subject = "A parameter" if shown == HIDDEN else f"The parameter `{shown}`"
    reason = f"{subject} of {shape} is unknown or has a form that could hold a protected value."
    entry = f"{shape}?{shown}" if shown != HIDDEN or _may_be_allowed(method, path) else None
    code, status = ("CPOD_UNKNOWN_PARAMETER", 400) if has_route else ("CPOD_ROUTE_REFUSED", 403)
    return _refusal(code, reason, entry, status, route=shape, parameter=shown)


def header_refusal(name: str, *, form: str = "") -> Refusal:
    """The refusal of a header that cpod does not know, or of a documented one that lacks its `form`."""
    shown = name.lower() if form else header_shape(name)
    subject = "A header" if shown == HIDDEN else f"The header `{shown}`"
    fault = f"must be {form}. Anything else" if form else "is unknown or has a form that"
    reason = f"{subject} {fault} could hold a protected value."
    return _refusal("CPOD_UNKNOWN_HEADER", reason, f"header {shown}", 400, header=shown)


def call_refusal(api: str, name: str, reason: str = "", *, writes_records: bool = False) -> Refusal:
    """The refusal of a SOAP call. `api` is one lower-case word, such as `partner` or `metadata`."""
    call = f"SOAP {api} {name_shape(name)}"
    reason = f"{call}: {reason}" if reason else f"cpod cannot show that {call} holds no protected value."
    return _refusal("CPOD_ROUTE_REFUSED", reason, None if writes_records else call, 403, call=call)


def _refusal(code: str, reason: str, entry: str | None, status: int, **logged: str) -> Refusal:
    if entry is None:
        message = f"{reason} No entry of `allow` covers it, because it writes records."
        return Refusal(code, message, status=status, logged=logged)
    if HIDDEN in entry:
        reason += " In the entry below, the real word can take the place of a `*`, which allows less."
    message = f"{reason} To send it to Salesforce unchecked, add this to cpod.yaml: allow: ['{entry}']"
    return Refusal(code, message, status=status, logged={**logged, "allow": entry})


def _writes_records(method: str, path: str) -> bool:
    is_read = method in ("GET", "HEAD", "OPTIONS")
    return bool(_ANONYMOUS_APEX.search(path) or (not is_read and _RECORD_WRITES.search(path)))


def _may_be_allowed(method: str, path: str) -> bool:
    return method in METHODS and not _writes_records(method, path) and not ODD_SPELLING.search(path)


def _path_pattern(path: str) -> re.Pattern[str]:
    """The pattern of an entry's path. `*` is a whole segment, and `**` is the last one."""
    wildcards = {"*": "/[^/]*", "**": "(?:/.*)?"}
    segments = path.removesuffix("/").split("/")[1:]
    pattern = "".join(wildcards.get(segment, f"/{re.escape(segment)}") for segment in segments)
    return re.compile(f"{pattern}/?", re.ASCII | re.IGNORECASE)
