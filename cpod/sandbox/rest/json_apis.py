"""Serve other JSON APIs under /services/data, such as UI API and search, with the REST API's router."""

import html
from collections.abc import Iterable
from typing import Any

from aiohttp import web

from cpod.sandbox.oauth import authenticated_user
from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.state import Org
from cpod.sandbox.rest.bodies import read_body
from cpod.sandbox.rest.calls import Call, Route, Router, error_reply
from cpod.sandbox.rest.shapes import dumps


def mount(app: web.Application, org: Org, paths: str, routes: Iterable[Route], *, entities: bool) -> None:
    """Serve `routes` on the paths whose part after the version matches the regular expression `paths`.

    With `entities`, text in replies is escaped for HTML unless X-Chatter-Entity-Encoding is false.
    """
    router = Router(routes)

    async def handle(request: web.Request) -> web.Response:
        try:
            user = authenticated_user(org, request)
            if user is None:
                raise ApiError("INVALID_SESSION_ID", "Session expired or invalid", status=401)
            body = read_body(request.headers.get("Content-Type", ""), await request.read())
            with org.lock:
                org.api_calls += 1
                call = Call(router, org, user, request.headers, body)
                reply = router.dispatch(call, request.method, request.raw_path)
        except ApiError as error:
            reply = error_reply(error)
        if reply.body is None:
            return web.Response(status=reply.status)
        is_escaped = entities and request.headers.get("X-Chatter-Entity-Encoding", "").lower() != "false"
        answer = dumps(_escaped(reply.body) if is_escaped else reply.body)
        return web.Response(
            status=reply.status, body=answer, content_type="application/json", charset="UTF-8"
        )

    app.router.add_route("*", f"/services/data/{{version}}/{{path:(?:{paths})/?}}", handle)


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _escaped(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_escaped(each) for each in value]
    if isinstance(value, str):
        return html.escape(value).replace("&#x27;", "&#39;").replace("\\", "&#92;")
    return value
