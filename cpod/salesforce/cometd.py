"""Checks what clients of the Streaming API send: only the control messages of its protocol, Bayeux."""

import re
from typing import Any
from urllib.parse import unquote

from cpod.errors import Refusal
from cpod.salesforce.exposure import possible_sources
from cpod.salesforce.jsonbody import Number, malformed_json, require_list, require_object, require_string
from cpod.salesforce.schema import PolicyFields

MAX_BYTES = 256 * 1024  # Salesforce takes 32 KB.

_META = re.compile("/meta/(handshake|connect|subscribe|unsubscribe|disconnect)")
_CHANNEL = re.compile(r"/(?:topic|event|data|u|systemTopic)(?:/[\w.*-]{1,255}){1,16}", re.ASCII)
_COMPARISON = re.compile(r"\s*([A-Za-z][\w.]*)\s*(?:[!<>]?=|[<>])(?:'[^'\\]*'|[\w.:+-]*)\s*", re.ASCII)
_NUMBER, _VERSION, _TRANSPORT = r"-?\d{1,19}", r"\d+(\.\w+){0,2}", r"[a-z-]{1,40}"
_SCALARS = {
    "id": r"[\w-]{1,64}",
    "clientId": r"[\w-]{1,128}",
    "version": _VERSION,
    "minimumVersion": _VERSION,
    "connectionType": _TRANSPORT,
}
_MEMBERS = {*_SCALARS, "channel", "subscription", "supportedConnectionTypes", "advice", "ext"}


def read_messages(document: Any) -> list[dict[str, Any]]:
    """The messages in a parsed body, which is either one message or a list of them."""
    batch = [document] if isinstance(document, dict) else require_list(document, "The body")
    return [require_object(message, "A message") for message in batch]


def check_message(message: dict[str, Any], policies: PolicyFields) -> None:
    """Refuses a message that publishes data, or that could carry a protected value in any other way."""
    if "data" in message or not _META.fullmatch(require_string(message.get("channel"), "channel")):
        raise Refusal(
            "CPOD_PUBLISH_REFUSED", "Publish events through the REST API, where cpod can read them."
        )
    require_object(message, "A message", _MEMBERS)
    for name, form in _SCALARS.items():
        _check_scalar(message.get(name), form, name)
    for transport in require_list(message.get("supportedConnectionTypes", []), "supportedConnectionTypes"):
        _check_scalar(transport, _TRANSPORT, "supportedConnectionTypes")
    advice = require_object(message.get("advice", {}), "advice", {"timeout", "interval", "reconnect"})
    for value in advice.values():
        _check_scalar(value, f"{_NUMBER}|retry|handshake|none", "advice")
    _check_subscriptions(message, policies)


def _check_subscriptions(message: dict[str, Any], policies: PolicyFields) -> None:
    """Checks `subscription` and `ext`. The latter names channels too, to say where to replay them from."""
    channels = message.get("subscription", [])
    channels = [channels] if isinstance(channels, str) else require_list(channels, "subscription")
    for name, value in require_object(
        message.get("ext", {}), "ext", {"replay", "ack", "payload.format"}
    ).items():
        if name == "replay" and isinstance(value, dict):
            channels = [*channels, *value]
            for position in value.values():
                _check_scalar(position, _NUMBER, "ext.replay")
        elif not isinstance(value, bool):
            _check_scalar(value, f"{_NUMBER}|true|false", "ext")
    for channel in channels:
        _check_channel(require_string(channel, "subscription"), policies)


def refusal_replies(messages: list[dict[str, Any]], refusal: Refusal) -> list[dict[str, Any]]:
    """A refusal as Bayeux reports one: an unsuccessful reply to each message.

    An HTTP error would not do, because a client takes that for an outage and retries for ever.
    """
    error = f"{refusal.status}::{refusal.code} {refusal.message}"
    return [
        {name: message[name] for name in ("channel", "id", "clientId", "subscription") if name in message}
        | {"successful": False, "error": error}
        | ({"advice": {"reconnect": "none"}} if message.get("channel") == "/meta/handshake" else {})
        for message in messages
    ]


def _check_scalar(value: Any, form: str, what: str) -> None:
    written = value.text if isinstance(value, Number) else value
    if written is not None and not (isinstance(written, str) and re.fullmatch(form, written, re.ASCII)):
        raise malformed_json(f"{what} does not have the form that the protocol gives it.")


def _check_channel(channel: str, policies: PolicyFields) -> None:
    name, _, conditions = channel.partition("?")
    if not _CHANNEL.fullmatch(name):
        raise malformed_json("A subscription must name a channel such as /data/ContactChangeEvent.")
    if not conditions:
        return
    for condition in conditions.split("&"):
        found = _COMPARISON.fullmatch(unquote(condition))
        # A topic's name does not tell its object, so a field of that name on any object counts.
        if found is None or any(possible_sources(part, policies) for part in found[1].split(".")):
            raise Refusal(
                "CPOD_FILTER_REFUSED", "A channel filter may only compare fields that no policy protects."
            )
