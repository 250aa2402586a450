"""Serve the REST calls over HTTP."""

from typing import Any

import orjson
from aiohttp import web

from cpod.sandbox.oauth import caller
from cpod.sandbox.org.errors import ApiError, unreadable
from cpod.sandbox.org.state import DAILY_API_LIMIT, Org
from cpod.sandbox.rest import collections, composite, describe, queries, rows, tree
from cpod.sandbox.rest.calls import Call, Reply, Router, failure
from cpod.sandbox.rest.shapes import dumps

MAX_JSON_DEPTH = 64
_ROUTER = Router(
    [*rows.ROUTES, *collections.ROUTES, *composite.ROUTES, *tree.ROUTES, *queries.ROUTES, *describe.ROUTES]
)


def register(app: web.Application, org: Org) -> None:
    """Register this family last: it answers every path that no other has claimed."""

    async def handle(request: web.Request) -> web.Response:
        if request.path.lower().rstrip("/") == "/services/data":
            return _response(Reply(200, describe.versions()))
        user = caller(org, request)
        if user is None:
            return _response(
                failure(ApiError("INVALID_SESSION_ID", "Session expired or invalid", status=401))
            )
        method = request.method
        if method == "POST":
            method = request.headers.get("X-HTTP-Method-Override", method).upper()
        try:
            call = Call(
                _ROUTER, org, user, request.headers, _json(request.content_type, await request.read())
            )
        except ApiError as error:
            return _response(failure(error))
        with org.lock:
            org.api_calls += 1
            response = _response(_ROUTER.dispatch(call, method, request.raw_path))
        response.headers["Sforce-Limit-Info"] = f"api-usage={org.api_calls}/{DAILY_API_LIMIT}"
        return response

    app.router.add_route("*", r"/{path:[\s\S]*}", handle)


def _json(content_type: str, raw: bytes) -> Any:
    if not raw:
        return None
    if content_type != "application/json":
        message = f"MediaType of '{content_type}' is not supported by this resource"
        raise ApiError("UNSUPPORTED_MEDIA_TYPE", message, status=415)
    try:
        body = orjson.loads(raw)
    except orjson.JSONDecodeError as error:
        raise unreadable(f"{error.msg} at [line:{error.lineno}, column:{error.colno}]") from None
    level = [body]
    for _ in range(MAX_JSON_DEPTH):
        containers = (v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list))
        if not (level := [inner for container in containers for inner in container]):
            return body
    raise unreadable(f"JSON may be nested at most {MAX_JSON_DEPTH} deep")


def _response(reply: Reply) -> web.Response:
    if reply.body is None:
        return web.Response(status=reply.status, headers=reply.headers)
    headers = {**reply.headers, "Content-Type": "application/json;charset=UTF-8"}
    return web.Response(status=reply.status, headers=headers, body=dumps(reply.body))
