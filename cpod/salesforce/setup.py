"""Checks the body of a REST request to the Tooling API or the Metadata API. Nothing in it is encrypted."""

import re
from typing import Any

from cpod.errors import Refusal
from cpod.salesforce import headers, multipart
from cpod.salesforce.allowed import route_refusal
from cpod.salesforce.bodies import read_body
from cpod.salesforce.call import METHOD_PARAMETER, ApiCall, resolve_call
from cpod.salesforce.jsonbody import Number, dig, require_list, require_object, require_string
from cpod.salesforce.metadata import check_package, may_hold_value
from cpod.salesforce.rest import plan_call
from cpod.salesforce.routes.rest import ALLOWED_ROUTE, RestKind
from cpod.salesforce.routes.setup import SetupKind
from cpod.salesforce.schema import PolicyFields
from cpod.salesforce.tooling import RUNS_APEX, anonymous_apex_refusal, check_tooling_write

# A count, or a list of names and ids.
_NAMES = re.compile(r"-?\d{1,6}|[\s,]*+(?:\d*+[a-z][\w.]*+[\s,]*+)*+", re.ASCII | re.IGNORECASE)
_TOOLING_URL = re.compile(r"/services/data/[^/]+/tooling/", re.IGNORECASE)
_COMPOSITE_OPTIONS = {"allOrNone", "collateSubrequests", "haltOnError"}
_SUBREQUEST = {"method", "url", "referenceId", "body", "richInput", "httpHeaders"}


def check_setup_request(
    call: ApiCall, request_headers: dict[str, str], body: bytes, policies: PolicyFields
) -> None:
    """Refuses a request that could hold a protected value, unless its route is allowed."""
    package = None
    if call.route.kind is SetupKind.DEPLOY and headers.media_type(request_headers) == "multipart/form-data":
        upload = multipart.read_record_upload(request_headers["content-type"], body)
        request_headers, body = {"content-type": "application/json"}, upload.record.content
        package = upload.file.content if upload.file else None
    _check_call(call, read_body(request_headers, body, is_record=False).document, policies, package)


def _check_call(call: ApiCall, body: Any, policies: PolicyFields, package: bytes | None = None) -> None:
    if call.route.kind is SetupKind.COMPOSITE:
        _check_composite(call, body, policies)
        return
    records = _records_in(call, body)
    if any(object_name.lower() in RUNS_APEX for object_name, _ in records):
        raise anonymous_apex_refusal("ApexExecutionOverlayAction")
    if call.allowed.has_route(call.method, call.path):
        return
    try:
        if call.route.kind in (SetupKind.NAMES, SetupKind.DEPLOY):
            _check_names(body)
        if package is not None:
            check_package(package, policies)
        for object_name, record in records:
            check_tooling_write(object_name, record, policies)
    except Refusal as refusal:
        if refusal.code != "CPOD_ROUTE_REFUSED":
            raise
        raise route_refusal(call.method, call.path, refusal.message) from None


def _records_in(call: ApiCall, body: Any) -> list[tuple[str, Any]]:
    """The records that a request writes, each with the name of its object."""
    if call.route.kind is SetupKind.RECORD:
        return [(call.arguments["object"], body)]
    if call.route.kind is not SetupKind.COLLECTION:
        return []
    request = require_object(body, "The body", {"allOrNone", "records"})
    _check_names(request.get("allOrNone"))
    return [
        (require_string(dig(record, "attributes", "type"), "attributes.type"), record)
        for record in require_list(request.get("records"), "records")
    ]


def _check_composite(call: ApiCall, body: Any, policies: PolicyFields) -> None:
    member = "batchRequests" if "batchRequests" in require_object(body, "The body") else "compositeRequest"
    request = require_object(body, "The body", {member, *_COMPOSITE_OPTIONS})
    _check_names([request.get(name) for name in _COMPOSITE_OPTIONS])
    for node in require_list(request.get(member), member):
        _check_subrequest(call, require_object(node, "A subrequest", _SUBREQUEST), policies)


def _check_subrequest(outer: ApiCall, node: dict[str, Any], policies: PolicyFields) -> None:
    _check_names(node.get("referenceId"))
    headers.check_in_subrequest(require_object(node.get("httpHeaders") or {}, "httpHeaders"), outer.allowed)
    url = require_string(node.get("url"), "url")
    url = url if url.startswith("/services/") else f"/services/data/{url.removeprefix('/')}"
    call = resolve_call(require_string(node.get("method"), "method").upper(), url, outer.allowed)
    is_nested = call.route.kind is SetupKind.COMPOSITE or METHOD_PARAMETER in call.parameters
    has_unread_part = call.target != url or {"body", "richInput"} <= node.keys()
    if is_nested or has_unread_part or not _TOOLING_URL.match(url):
        raise may_hold_value(
            "A subrequest must be one call of the Tooling API, with nothing that it does not use."
        )
    body = node.get("body", node.get("richInput"))
    if isinstance(call.route.kind, SetupKind):
        _check_call(call, body, policies)
    elif call.route.kind in (RestKind.READ, RestKind.TOOLING_QUERY):
        plan_call(call, body)  # Called for its checks, since these have nothing to encrypt.
    elif call.route is not ALLOWED_ROUTE:
        raise route_refusal(call.method, call.path)


def _check_names(node: Any) -> None:
    """Refuses JSON that has anything but names, ids, flags and counts."""
    if isinstance(node, dict):
        _check_names([*node, *node.values()])
    elif isinstance(node, list):
        for each in node:
            _check_names(each)
    elif not _NAMES.fullmatch(node.text if isinstance(node, Number) else str(node)):
        raise may_hold_value("An option holds something other than names, ids, a flag or a count.")
