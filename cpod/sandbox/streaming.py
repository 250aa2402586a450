"""The Streaming API: change events over CometD long polling, with no replay of past ones."""

import asyncio
import itertools
import json
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web

from cpod.sandbox.oauth import authenticated_user
from cpod.sandbox.org.state import Org
from cpod.sandbox.org.store import Change

POLL_SECONDS = 110
MAX_CLIENTS = 100
MAX_WAITING_EVENTS = 10_000
_COOKIE = "BAYEUX_BROWSER"
_ALL_CHANGES = "/data/ChangeEvents"

Message = dict[str, Any]


@dataclass
class _Client:
    browser: str
    loop: asyncio.AbstractEventLoop
    channels: set[str] = field(default_factory=set)
    events: list[Message] = field(default_factory=list)
    woken: asyncio.Event = field(default_factory=asyncio.Event)


class _EventBus:
    """The connected clients, with the events that wait for each one's next poll."""

    def __init__(self, org: Org) -> None:
        self._org = org
        self._clients: dict[str, _Client] = {}
        self._replay_ids = itertools.count(1)

    def publish(self, change: Change) -> None:
        name = change.sobject.name
        own = f"/data/{name.removesuffix('c') if name.endswith('__c') else name}ChangeEvent"
        for client in list(self._clients.values()):
            for channel in client.channels & {own, _ALL_CHANGES}:
                data = {"payload": _payload(change), "event": {"replayId": next(self._replay_ids)}}
                client.events.append({"channel": channel, "data": data})
                del client.events[:-MAX_WAITING_EVENTS]
                client.loop.call_soon_threadsafe(client.woken.set)

    async def disconnect_all(self, _: web.Application) -> None:
        while self._clients:
            self._clients.popitem()[1].woken.set()

    async def handle(self, request: web.Request) -> web.Response:
        try:
            document = json.loads(await request.read())
        except (ValueError, RecursionError):
            raise web.HTTPBadRequest(text="The body is not JSON") from None
        messages = document if isinstance(document, list) else [document]
        if not all(isinstance(message, dict) for message in messages):
            raise web.HTTPBadRequest(text="A message must be an object")
        browser = request.cookies.get(_COOKIE) or secrets.token_hex(8)
        replies = []
        for message in messages:
            echo = {name: message[name] for name in ("channel", "id", "subscription") if name in message}
            if authenticated_user(self._org, request) is None:
                replies.append(echo | _failure("401::Authentication invalid", "none"))
            else:
                *events, answer = await self._answer(message, browser, may_wait=len(messages) == 1)
                replies += [*events, echo | answer]
        response = web.json_response(replies, dumps=lambda value: json.dumps(value, default=str))
        if _COOKIE not in request.cookies:
            response.set_cookie(_COOKIE, browser, path="/", domain=request.url.host)
        return response

    async def _answer(self, message: Message, browser: str, *, may_wait: bool) -> list[Message]:
        """Any events, then the answer to the message itself."""
        channel, client_id = message.get("channel"), str(message.get("clientId"))
        if channel == "/meta/handshake":
            return [self._handshake(browser)]
        client = self._clients.get(client_id)
        if client is None or client.browser != browser:
            return [_failure("403::Unknown client", "handshake")]
        done = {"clientId": client_id, "successful": True}
        subscription = str(message.get("subscription"))
        if channel == "/meta/connect":
            advice = message.get("advice")
            wants_no_wait = isinstance(advice, dict) and advice.get("timeout") == 0
            return [*await self._poll(client, may_wait=may_wait and not wants_no_wait), done]
        if channel == "/meta/subscribe" and subscription.startswith("/data/"):
            client.channels.add(subscription)
        elif channel == "/meta/unsubscribe":
            client.channels.discard(subscription)
        elif channel == "/meta/disconnect":
            self._clients.pop(client_id).woken.set()
        else:
            return [{"successful": False, "error": "400::The channel is not valid"}]
        return [done]

    async def _poll(self, client: _Client, *, may_wait: bool) -> list[Message]:
        """Take the client's events, after waiting for one if there are none yet."""
        if may_wait and not client.events:
            client.woken.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(client.woken.wait(), POLL_SECONDS)
        with self._org.lock:
            events, client.events = client.events, []
        return events

    def _handshake(self, browser: str) -> Message:
        if len(self._clients) >= MAX_CLIENTS:
            del self._clients[next(iter(self._clients))]
        client_id = secrets.token_hex(12)
        self._clients[client_id] = _Client(browser, asyncio.get_running_loop())
        return {
            "clientId": client_id,
            "successful": True,
            "version": "1.0",
            "supportedConnectionTypes": ["long-polling"],
            "advice": {"reconnect": "retry", "interval": 0, "timeout": POLL_SECONDS * 1000},
        }


def register(app: web.Application, org: Org) -> None:
    bus = _EventBus(org)
    org.listen(bus.publish)
    app.on_shutdown.append(bus.disconnect_all)
    app.router.add_post("/cometd/{rest:.+}", bus.handle)


def _failure(error: str, reconnect: str) -> Message:
    return {"successful": False, "error": error, "advice": {"reconnect": reconnect}}


def _payload(change: Change) -> Message:
    old = change.old if change.old and change.kind != "UNDELETE" else {}
    changed = {
        name: change.new.get(name)
        for name in {**old, **change.new}
        if change.kind != "DELETE"
        and name not in ("Id", "IsDeleted")
        and old.get(name) != change.new.get(name)
    }
    header = {
        "entityName": change.sobject.name,
        "recordIds": [change.new["Id"]],
        "changeType": change.kind,
        "changedFields": list(changed) if change.kind == "UPDATE" else [],
        "commitTimestamp": time.time_ns() // 1_000_000,
    }
    return {"ChangeEventHeader": header, **changed}
