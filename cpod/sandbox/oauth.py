"""OAuth: issue tokens, and say whose a token is."""

import base64
import hmac
import time
from urllib.parse import parse_qsl

from aiohttp import web

from cpod.sandbox.org.state import Org, User

# Published in the manual: the sandbox guards nothing.
CLIENT_ID = "sandbox-client"
CLIENT_SECRET = "sandbox-secret"  # noqa: S105
PASSWORD = "sandbox-password"  # noqa: S105


def caller(org: Org, request: web.Request) -> User | None:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return org.user_with(token.strip()) if scheme.lower() in ("bearer", "oauth") else None


def register(app: web.Application, org: Org) -> None:
    async def token(request: web.Request) -> web.Response:
        form = {**request.query, **dict(parse_qsl((await request.read()).decode(errors="replace")))}
        return _grant(org, request, form)

    async def identity(request: web.Request) -> web.Response:
        in_query = request.query.get("oauth_token") or request.query.get("access_token") or ""
        user = caller(org, request) or org.user_with(in_query)
        if user is None:
            return web.Response(status=403, text="Bad_OAuth_Token")
        return web.json_response(_identity(org, user, _origin(request)))

    app.router.add_post("/services/oauth2/token", token)
    for path in ("/services/oauth2/userinfo", "/id/{org}/{user}"):
        app.router.add_get(path, identity)
        app.router.add_post(path, identity)


def _origin(request: web.Request) -> str:
    return f"{request.scheme}://{request.host}"


def _refusal(error: str, description: str) -> web.Response:
    return web.json_response({"error": error, "error_description": description}, status=400)


def _client(request: web.Request, form: dict[str, str]) -> tuple[str | None, str | None]:
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return form.get("client_id"), form.get("client_secret")
    try:
        client_id, _, secret = base64.b64decode(encoded).decode().partition(":")
    except ValueError:
        return None, None
    return client_id, secret


def _grant(org: Org, request: web.Request, form: dict[str, str]) -> web.Response:
    grant = form.get("grant_type")
    if grant not in ("password", "client_credentials"):
        return _refusal("unsupported_grant_type", "grant type not supported")
    client_id, secret = _client(request, form)
    if client_id != CLIENT_ID:
        return _refusal("invalid_client_id", "client identifier invalid")
    if secret != CLIENT_SECRET:
        return _refusal("invalid_client", "invalid client credentials")
    user = org.user_named(form.get("username", "")) if grant == "password" else org.default_user
    if user is None or (grant == "password" and form.get("password") != PASSWORD):
        return _refusal("invalid_grant", "authentication failure")
    identity_url = f"{_origin(request)}/id/{org.id}/{user.id}"
    issued_at = str(time.time_ns() // 1_000_000)
    signature = hmac.digest(CLIENT_SECRET.encode(), (identity_url + issued_at).encode(), "sha256")
    return web.json_response(
        {
            "access_token": org.log_in(user),
            "instance_url": _origin(request),
            "id": identity_url,
            "token_type": "Bearer",
            "issued_at": issued_at,
            "signature": base64.b64encode(signature).decode(),
        }
    )


def _identity(org: Org, user: User, origin: str) -> dict[str, object]:
    rest = f"{origin}/services/data/v{{version}}/"
    return {
        **dict.fromkeys(("sub", "id"), f"{origin}/id/{org.id}/{user.id}"),
        **dict.fromkeys(("preferred_username", "username"), user.username),
        "user_id": user.id,
        "organization_id": org.id,
        "active": True,
        "user_type": "STANDARD",
        "urls": {"rest": rest, "sobjects": f"{rest}sobjects/", "query": f"{rest}query/"},
    }
