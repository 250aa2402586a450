"""Where every request starts: it picks the route, checks the caller, and turns failures into replies."""

import re
from enum import Enum
from fnmatch import fnmatchcase
from time import perf_counter

import structlog
from aiohttp import web

from cpod.errors import Refusal, Unavailable
from cpod.logs import REQUEST_NUMBER, request_id
from cpod.proxy.apis import bulk, related, rest, sessions, soap, ui
from cpod.proxy.apis.api import Api
from cpod.proxy.counts import REFUSALS, REQUEST_SECONDS, STATUSES
from cpod.proxy.health import PROBES, READY_PATH, Readiness, probe_reply
from cpod.proxy.http.tunnel import tunnel_of
from cpod.proxy.request import credentials
from cpod.proxy.request.addresses import keep_on_cpod, without_login_prefix
from cpod.proxy.request.exchange import Exchange, PoliciesChanged, Services
from cpod.proxy.request.relay import relay
from cpod.proxy.settings import ServeSettings
from cpod.proxy.upstream.client import UpstreamFailure
from cpod.runtime.client_auth import ClientAuthenticator
from cpod.salesforce import routes
from cpod.salesforce.call import check_target, resolve_call

log = structlog.get_logger()

_APIS: dict[type[Enum], Api] = {
    routes.rest.RestKind: rest.API,
    routes.bulk.BulkKind: bulk.API,
    routes.soap.SoapKind: soap.API,
    routes.ui.UiKind: ui.API,
    routes.sessions.SessionKind: sessions.API,
    routes.related.RelatedKind: related.API,
}

_ID_HEADER = "Cpod-Request-Id"
_ATTEMPTS = 3
# However wide a `passthrough` pattern is, it never reaches the APIs that records are written through.
_NEVER_PASSED = re.compile(
    r"/services/(data/[^/]*/(sobjects|composite|query|jobs)|async|soap/[uc]\b)|.*(//|;|\\)|.*%(2[def]|[3-7])",
    re.I,
)
# These take field values too, and cpod has no parser for them. Only a pattern that names one reaches it.
_PASSED_IF_NAMED = re.compile(
    r"/services/data/[^/]*/(ui-api|graphql|search|parameterizedSearch|actions|quickActions|tooling)", re.I
)
_ON_LOGIN_HOSTS = re.compile(r"/services/(oauth2|Soap)/|/id/", re.I)


class Gateway:
    def __init__(
        self,
        services: Services,
        admission: ClientAuthenticator,
        readiness: Readiness,
        settings: ServeSettings,
    ) -> None:
        self.in_flight = 0
        self._services = services
        self._admission = admission
        self._readiness = readiness
        self._max_requests = settings.max_requests
        self._logs_requests = settings.log_requests
        self._number = 0

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        target = request.raw_path
        if target.startswith(PROBES) and request.path in PROBES:
            return probe_reply(await self._readiness.unready_reason() if request.path == READY_PATH else None)
        started = perf_counter()
        self._number += 1
        REQUEST_NUMBER.set(self._number)
        self.in_flight += 1
        try:
            response = await self._serve(request)
            keep_on_cpod(request, response, self._services.config)
        except Exception as error:
            response = _failed(request, error)
        finally:
            self.in_flight -= 1
        seconds = perf_counter() - started
        STATUSES[response.status] += 1
        if "/cometd/" not in target:  # A long poll is slow on purpose.
            REQUEST_SECONDS.add(seconds)
        if self._logs_requests:
            log.info("request", method=request.method, status=response.status, ms=round(seconds * 1000, 1))
        if self._readiness.is_draining:
            response.force_close()
        return response

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method == "CONNECT":
            raise Refusal("CPOD_ROUTE_REFUSED", "Write the proxy's URL with http://.", status=403)
        if self.in_flight > self._max_requests:
            message = "cpod is busy with other requests. Nothing was sent; try again shortly."
            raise Refusal("CPOD_BUSY", message, status=503)
        exchange = Exchange(request, self._services, await self._services.keys.snapshot())
        if self._logs_requests:
            exchange.reply_headers[_ID_HEADER] = request_id()
        exchange.target = without_login_prefix(exchange.target)
        path = exchange.target.partition("?")[0]
        credentials.refuse_misplaced(exchange)
        exchange.client_credential = await credentials.authenticate(exchange, self._admission)
        if path == credentials.JWT_PATH:
            return await credentials.exchange_for_jwt(exchange, self._admission)
        check_target(exchange.target)
        tunnel, upstream = tunnel_of(request), self._services.config.upstream
        if tunnel and tunnel.origin != upstream and not _ON_LOGIN_HOSTS.match(path):
            raise Refusal("CPOD_HOST_REFUSED", f"This host is for logins. Call {upstream}.", status=403)
        is_passed = self._services.config.passthrough and self._is_passed_through(path)
        for _ in range(_ATTEMPTS):
            try:
                if not is_passed:
                    call = resolve_call(exchange.method, exchange.target)
                    response = await _APIS[type(call.route.kind)].serve(exchange, call)
                    if call.route.kind is routes.sessions.SessionKind.COMETD and not response.prepared:
                        await self._refresh(exchange)  # A long poll may outlast its token.
                    return response
                await exchange.identify_and_read_body()
                with await exchange.forward(exchange.target, all_headers=True) as reply:
                    return await relay(exchange, reply)
            except PoliciesChanged:
                # Nothing has been forwarded, so the request can start again under the new policies.
                await self._refresh(exchange)
        raise Unavailable("The policies kept changing during this request.")

    async def _refresh(self, exchange: Exchange) -> None:
        exchange.snapshot = await self._services.keys.snapshot()
        exchange.client_credential = await credentials.authenticate(exchange, self._admission)

    def _is_passed_through(self, path: str) -> bool:
        patterns = [pattern for pattern in self._services.config.passthrough if fnmatchcase(path, pattern)]
        if not patterns or _NEVER_PASSED.match(path):
            return False
        api = _PASSED_IF_NAMED.match(path)
        return api is None or any(f"/{api[1]}" in pattern for pattern in patterns)


def _failed(request: web.BaseRequest, error: Exception) -> web.Response:
    if isinstance(error, Refusal):
        log.info("refused", method=request.method, code=error.code)
        refusal = error
    elif isinstance(error, Unavailable):
        log.warning("unavailable", method=request.method, error=str(error))
        message = "cpod cannot reach its keys or its catalog just now. Nothing has been lost."
        refusal = Refusal("CPOD_UNAVAILABLE", message, status=503)
    elif isinstance(error, UpstreamFailure):
        log.warning("upstream_failed", method=request.method, error=str(error))
        refusal = Refusal("CPOD_UPSTREAM_FAILED", str(error), status=502)
    else:
        log.error("request_failed", method=request.method, exc_info=error)
        refusal = Refusal("CPOD_INTERNAL_ERROR", "cpod failed. Its log says where.", status=500)
    REFUSALS[refusal.code] += 1
    response = _error(request, refusal)
    response.headers[_ID_HEADER] = request_id()
    if refusal.code == "CPOD_BUSY":
        response.headers["Retry-After"] = "1"
    return response


def _error(request: web.BaseRequest, refusal: Refusal) -> web.Response:
    for api in _APIS.values():
        if api.error_reply and (shaped := api.error_reply(request, refusal)) is not None:
            return shaped
    error: dict[str, object] = {"message": refusal.message, "errorCode": refusal.code}
    if refusal.fields or refusal.code == "DUPLICATE_VALUE":  # Salesforce gives that one an empty list.
        error["fields"] = refusal.fields or []
    return web.json_response([error], status=refusal.status)
