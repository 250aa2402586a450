"""The routes that a proxy serves, found by asking it."""

import re

from tests.compatibility.programs import DATA

_EXAMPLES = {
    "{data}": DATA,
    "{version}": "59.0",
    "{id}": "003000000000001AAA",
    "{object}": "Contact",
    "{field}": "ExternalId__c",
    "{value}": "A-1",
    "{name}": "Default",
    "{word}": "flow",
    "{locator}": "01g000000000001AAA-2000",
}


def describe_routes(proxy, requests):
    """Those of the requests, each as `METHOD /path`, that are not refused for their route."""
    surface = {}
    for request in requests:
        method, path = request.split()
        body = {} if method in ("POST", "PUT", "PATCH") else None
        reply = proxy.call(method, path, json=body)
        # The reply to a HEAD has no body from which to read the code.
        if "CPOD_ROUTE_REFUSED" not in reply.text and (method, reply.status_code) != ("HEAD", 403):
            surface[request] = {}
    return surface


def list_requests(table):
    """A request for each method and each form of each path in the Markdown tables of routes."""
    for methods, template in re.findall(r"^\| ([A-Z ]+) \| `(.+)` \|", table, re.M):
        for path in _expand(template.replace(r"\|", "|").replace("{0,2}", "?")):
            for placeholder, example in _EXAMPLES.items():
                path = path.replace(placeholder, example)
            yield from (f"{method} {path}" for method in methods.split())


def _expand(template):
    group = re.search(r"\(([^()]*)\)([?*]?)", template)
    if not group:
        return [template]
    choices = [*group[1].split("|"), *([""] if group[2] else [])]
    before, after = template[: group.start()], template[group.end() :]
    return list(dict.fromkeys(path for choice in choices for path in _expand(before + choice + after)))
