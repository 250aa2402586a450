"""Relays logins and identity calls, so that the URLs in their replies keep the client on cpod."""

from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.request.addresses import login_origin, public_origin
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.request.relay import relay
from cpod.proxy.upstream.client import UpstreamFailure
from cpod.proxy.upstream.errors import SalesforceError
from cpod.salesforce.logins import LoginReply


async def refuse_other_org(exchange: Exchange, credential: str | None) -> None:
    """Identifies a session, to refuse one of another org. One that may not use the API stays unidentified."""
    try:
        await exchange.identify(credential)
    except SalesforceError as error:
        if error.is_temporary:
            raise


async def relay_login(exchange: Exchange) -> web.StreamResponse:
    """Forwards a login, identity or discovery call as it came, and points the URLs in its reply at cpod.

    The handler must have read the body, and checked that it cannot contain a protected value.
    """
    config = exchange.services.config
    public = public_origin(exchange.request, config)
    exchange.upstream_origin = login_origin(exchange.request, config)
    with await exchange.forward(exchange.target) as reply:
        if reply.status == 200 and (body := await reply.body()):
            try:
                login = LoginReply(body, reply.headers.get("Content-Type", ""))
            except Refusal:
                raise UpstreamFailure("the login reply is not JSON, XML or a form") from None
            if login.instance_origins - {config.upstream}:
                raise Refusal(
                    "CPOD_WRONG_INSTANCE",
                    f"Salesforce sends this user to another address than {config.upstream}, which cpod "
                    "serves. Log in as a user of that org, or have the administrator correct `upstream`.",
                    status=403,
                )
            if login.session_id:
                await refuse_other_org(exchange, login.session_id)
            if public:
                reply.replace_body(login.dump_with_origin(public))
        return await relay(exchange, reply)
