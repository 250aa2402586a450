"""The routes that cpod understands. Whatever is not in this table may not carry data."""

import re

from cpod.salesforce.routes import bulk, related, rest, sessions, soap, ui
from cpod.salesforce.routes.model import Route

# The first match wins. REST is last because it ends with the catch-all for requests that carry no data.
ROUTES = (*sessions.ROUTES, *bulk.ROUTES, *soap.ROUTES, *ui.ROUTES, *related.ROUTES, *rest.ROUTES)

_BY_METHOD = {
    method: [(route, route.pattern()) for route in ROUTES if method in route.methods.split()]
    for method in ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE")
}


def find_route(method: str, raw_path: str) -> tuple[Route, re.Match[str]] | None:
    """Matches the path as it was sent, so that an odd spelling of a known route counts as unknown."""
    for route, pattern in _BY_METHOD.get(method, ()):
        if found := pattern.fullmatch(raw_path):
            return route, found
    return None
