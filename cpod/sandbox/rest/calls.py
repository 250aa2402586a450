"""REST calls and their routing, free of HTTP so that composite requests can make them too."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import parse_qsl, unquote

from cpod.sandbox.org.errors import ApiError, json_parser_error, not_found
from cpod.sandbox.org.objects import find_object
from cpod.sandbox.org.schema import SObject
from cpod.sandbox.org.state import Org, User
from cpod.sandbox.org.writes import Writer

VERSIONS = range(31, 67)


@dataclass(frozen=True)
class Reply:
    """The answer to a call, with a body that is not yet encoded."""

    status: int
    body: Any = None
    headers: Mapping[str, str] = field(default_factory=dict)


def error_reply(error: ApiError) -> Reply:
    fields = {} if error.fields is None else {"fields": error.fields}
    return Reply(error.status, [{"message": error.message, "errorCode": error.code, **fields}])


@dataclass(frozen=True)
class Call:
    """One authenticated REST call, with its body parsed. It is `nested` if it is a subrequest."""

    router: "Router"
    org: Org
    user: User
    headers: Mapping[str, str]
    body: Any = None
    origin: str = ""  # The scheme and host that were asked.
    params: Mapping[str, str] = field(default_factory=dict)
    version: int = VERSIONS[-1]
    nested: bool = False
    # A subrequest's own headers, by lower-case name. It does not inherit the request's conditions.
    own_headers: Mapping[str, str] = field(default_factory=dict)

    @property
    def base(self) -> str:
        return f"/services/data/v{self.version}.0"

    @property
    def writer(self) -> Writer:
        return Writer(self.org, self.user)

    def url_of(self, object_name: str, record_id: str) -> str:
        return f"{self.base}/sobjects/{object_name}/{record_id}"

    def condition(self, header: str) -> str | None:
        """The value of a conditional header, such as If-Modified-Since."""
        return self.own_headers.get(header.lower()) if self.nested else self.headers.get(header)

    def run_subrequest(
        self, method: str, url: str, body: Any, headers: Mapping[str, Any] | None = None
    ) -> Reply:
        """Make one of the calls inside a composite request."""
        own_headers = {name.lower(): str(value) for name, value in (headers or {}).items()}
        subrequest = replace(self, body=body, nested=True, own_headers=own_headers)
        return self.router.dispatch(subrequest, method.upper(), url)


# A handler takes the call, then one argument for each `*` in its path.
Route = tuple[str, str, Callable[..., Reply]]


class Router:
    """Finds and runs the handler of a call, and turns an ApiError into its reply."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self._paths: dict[tuple[str, ...], dict[str, Callable[..., Reply]]] = {}
        # Fixed names win over wildcards.
        for method, path, handler in sorted(routes, key=lambda route: route[1].count("*")):
            self._paths.setdefault(tuple(path.lower().split("/")) if path else (), {})[method] = handler

    def dispatch(self, call: Call, method: str, target: str) -> Reply:
        path, _, query = target.partition("?")
        params = dict(parse_qsl(query, keep_blank_values=True))
        if method == "POST":
            method = params.get("_HttpMethod", method).upper()
        try:
            version, segments = _split(path)
            handler, arguments = self._find("GET" if method == "HEAD" else method, segments)
            return handler(replace(call, params=params, version=version), *arguments)
        except ApiError as error:
            return error_reply(error)

    def _find(self, method: str, segments: list[str]) -> tuple[Callable[..., Reply], list[str]]:
        for pattern, handlers in self._paths.items():
            pairs = list(zip(pattern, segments, strict=False))
            if len(pattern) == len(segments) and all(want in ("*", got.lower()) for want, got in pairs):
                if method not in handlers:
                    message = f"HTTP Method '{method}' not allowed. Allowed are {','.join(handlers)}"
                    raise ApiError("METHOD_NOT_ALLOWED", message, status=405)
                return handlers[method], [got for want, got in pairs if want == "*"]
        raise not_found()


def _split(path: str) -> tuple[int, list[str]]:
    segments = [unquote(segment) for segment in path.split("/") if segment]
    found = re.fullmatch(r"services/data/(?:latest|v([0-9]{1,2})\.0)", "/".join(segments[:3]).lower())
    if not found or (version := int(found[1] or VERSIONS[-1])) > VERSIONS[-1]:
        raise not_found()
    if version < VERSIONS[0]:
        raise ApiError("UNSUPPORTED_API_VERSION", "This version of the API has been retired", status=410)
    return version, segments[3:]


def sobject_in_url(name: str) -> SObject:
    """The object of this name. An unknown one is a 404, as it is in a URL."""
    if sobject := find_object(name):
        return sobject
    raise not_found()


def json_object(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise json_parser_error("Expected a JSON object")
    return value


def json_member(body: Any, name: str, kind: type, default: Any = None) -> Any:
    """A member of a JSON object. It is required unless it has a default."""
    value = json_object(body).get(name, default)
    if not isinstance(value, kind):
        raise json_parser_error(f"Missing or mistyped field: {name}")
    return value


def at_most(limit: int, items: list[Any], what: str) -> list[Any]:
    """Return the items, unless there are more than `limit`."""
    if len(items) > limit:
        raise ApiError("LIMIT_EXCEEDED", f"A request may hold at most {limit} {what}")
    return items
