"""Resolves a request's method and URL to a route. Each subrequest of a composite request is a call too."""

import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, quote, unquote, urlencode

from cpod.errors import Refusal
from cpod.salesforce.routes import find_route
from cpod.salesforce.routes.model import Route

METHOD_PARAMETER = "_HttpMethod"
_DOT_SEGMENT = re.compile(r"[/\\]\.\.?(?:$|[/\\;])")
_UNSENDABLE = re.compile("[#\x00-\x20\x7f\ud800-\udfff]")
_MAX_PARAMETERS = 100


class UnknownRoute(Refusal):
    """The refusal of a request that matches no route in the table."""

    def __init__(self) -> None:
        super().__init__(
            "CPOD_ROUTE_REFUSED",
            "cpod cannot show that this request holds no protected value. If its route never does, "
            "the administrator can list it under `passthrough` in cpod.yaml.",
            status=403,
        )


@dataclass(slots=True)
class ApiCall:
    """A request's method and URL, matched to a route. The URL can be edited to put tokens in it."""

    method: str  # After any override.
    route: Route
    path: str = field(repr=False)  # As sent.
    query: str = field(repr=False)  # As sent, but for the parameters that the route drops.
    arguments: re.Match[str] = field(repr=False)  # The route's named groups, such as "object" and "id".
    parameters: dict[str, str] = field(repr=False)
    parameter_pairs: list[tuple[str, str]] = field(repr=False)  # The parameters in order, with any repeats.

    @property
    def target(self) -> str:
        """The path and query string, with any edits."""
        return f"{self.path}?{self.query}" if self.query else self.path

    def set_parameter(self, name: str, value: str) -> None:
        """Replaces or adds a query parameter."""
        self.parameters[name] = value
        self.parameter_pairs = [(key, value if key == name else old) for key, old in self.parameter_pairs]
        if (name, value) not in self.parameter_pairs:
            self.parameter_pairs.append((name, value))
        self.query = urlencode(self.parameter_pairs)

    def set_path_value(self, value: str) -> None:
        """Replaces the field value that ends the path."""
        self.path = self.path[: self.arguments.start("value")] + quote(value, safe="@")


def resolve_call(method: str, target: str) -> ApiCall:
    """Finds the route of a request, and refuses an unknown route or parameter."""
    path, _, query = target.partition("?")
    _check_path(path)
    pairs = _parse_query(query) if query else []
    parameters = dict(pairs)
    if METHOD_PARAMETER in parameters:
        if method != "POST":
            raise Refusal("CPOD_METHOD_OVERRIDE", f"{METHOD_PARAMETER} works only with POST.")
        method = parameters[METHOD_PARAMETER]
    found = find_route(method, path)
    if found is None:
        raise UnknownRoute
    route, arguments = found
    if not parameters.keys().isdisjoint(route.dropped):
        pairs = [pair for pair in pairs if pair[0] not in route.dropped]
        parameters, query = dict(pairs), urlencode(pairs)
    if pairs:
        _check_parameters(route, pairs)
    return ApiCall(method, route, path, query, arguments, parameters, pairs)


def _check_parameters(route: Route, pairs: list[tuple[str, str]]) -> None:
    single = [name for name, _ in pairs if name not in route.repeatable]
    if len(set(single)) < len(single):
        raise Refusal("CPOD_DUPLICATE_KEY", "The query string names one parameter twice.")
    if not all(name == METHOD_PARAMETER or route.accepts(name, value) for name, value in pairs):
        known = ", ".join(route.parameters) or "none"
        raise Refusal(
            "CPOD_UNKNOWN_PARAMETER",
            f"A query parameter is unknown or malformed, so it could hold a value. Known here: {known}.",
        )


def with_one_leading_slash(target: str) -> str:
    """Reads `//services/…` as `/services/…`. A client sends that if its instance URL ends in a slash.

    Slashes further on stay as they are, since they may be part of an external id.
    """
    return f"/{target.lstrip('/')}" if target.startswith("//") else target


def check_target(target: str) -> None:
    """Refuses a request line that could not go upstream as it came."""
    if _UNSENDABLE.search(target):
        raise Refusal("CPOD_MALFORMED_URL", "The URL must be percent-encoded UTF-8, with no fragment.")
    _check_path(target.partition("?")[0])


def _check_path(path: str) -> None:
    """Refuses a path that Salesforce might normalise into a different route."""
    if not path.startswith("/") or "#" in path or _DOT_SEGMENT.search(unquote(path)):
        raise Refusal("CPOD_MALFORMED_URL", "The path must be absolute, with no fragment or dot segment.")


def _parse_query(query: str) -> list[tuple[str, str]]:
    try:
        return parse_qsl(query, keep_blank_values=True, errors="strict", max_num_fields=_MAX_PARAMETERS)
    except ValueError:
        raise Refusal("CPOD_MALFORMED_URL", "The query string is not percent-encoded UTF-8.") from None
