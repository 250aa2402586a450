"""The table of routes that cpod understands.

Each API has a module with its routes, and an enum of their kinds. A request that matches none must satisfy
the rules in general.py, or be listed in cpod.yaml under `allow` or `passthrough`.
"""

import re
from functools import cache

from cpod.salesforce.routes import bulk, related, rest, sessions, setup, soap, ui
from cpod.salesforce.routes.model import Route

# The first match wins. REST is last because it ends with the catch-all for requests that carry no data.
ROUTES = (
    *sessions.ROUTES,
    *bulk.ROUTES,
    *soap.ROUTES,
    *ui.ROUTES,
    *related.ROUTES,
    *setup.ROUTES,
    *rest.ROUTES,
)

_PATTERNS = [(route, route.pattern()) for route in ROUTES]
_METHODS = frozenset(method for route in ROUTES for method in route.methods.split())
# Most calls are to these resources, and need not be tried against the routes of all the others.
_BUSY_RESOURCE = re.compile(r"/services/data/[^/]+/(sobjects|query|composite)(?:/|\Z)")


def find_route(method: str, raw_path: str) -> tuple[Route, re.Match[str]] | None:
    """The first route that matches, with the match of its path. None if there is none.

    The path is matched as it was sent, not decoded, so that an odd spelling of a known route counts as
    unknown.
    """
    if method not in _METHODS:
        return None
    resource = _BUSY_RESOURCE.match(raw_path)
    for route, pattern in _candidates(method, resource[1] if resource else None):
        if found := pattern.fullmatch(raw_path):
            return route, found
    return None


@cache
def _candidates(method: str, resource: str | None) -> list[tuple[Route, re.Pattern[str]]]:
    return [
        (route, pattern)
        for route, pattern in _PATTERNS
        if method in route.methods.split() and (resource is None or route.may_match(resource))
    ]
