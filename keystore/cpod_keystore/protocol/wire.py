"""The protocol inside TLS: a 4-byte big-endian length, then that much JSON; one answer to each request.

request  {"type": "cpod/call/v1", "method": a method of FragmentStore, "arguments": {name: value}}
answer   {"result": value} or {"error": text}
"""

import inspect
import json
import socket
import time
from functools import cache
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, ValidationError, create_model
from pydantic_core import from_json

from cpod_keystore.protocol.statements import Json
from cpod_keystore.protocol.store import FragmentStore, StoreError

MAX_MESSAGE_BYTES = 32 * 2**20
CALL_SECONDS = 15.0

METHODS = {
    name: member
    for name, member in inspect.getmembers(FragmentStore, inspect.isfunction)
    if not name.startswith("_")
}

_CALL = "cpod/call/v1"
_CHUNK_BYTES = 64 * 1024
_TOO_LARGE = f"a message has at most {MAX_MESSAGE_BYTES // 2**20} MiB"


def build_request(method: str, *values: object, **named: object) -> Json:
    bound = inspect.signature(METHODS[method]).bind(None, *values, **named)
    del bound.arguments["self"]
    return {"type": _CALL, "method": method, "arguments": bound.arguments}


def parse_request(message: Json) -> tuple[str, Json]:
    """The method and its arguments, which have exactly the types that `FragmentStore` declares."""
    method = message.get("method")
    if message.get("type") != _CALL or not isinstance(method, str) or method not in METHODS:
        raise StoreError("the store does not know this request; it may run another version of cpod")
    try:
        return method, dict(_arguments_of(method).model_validate(message.get("arguments")))
    except ValidationError:
        raise StoreError(f"the arguments of {method} are not valid") from None


def send(connection: socket.socket, message: Json, deadline: float) -> None:
    body = json.dumps(message, separators=(",", ":"), allow_nan=False).encode()
    if len(body) > MAX_MESSAGE_BYTES:
        raise StoreError(_TOO_LARGE)
    rest = memoryview(len(body).to_bytes(4) + body)
    while rest:
        connection.settimeout(seconds_until(deadline))
        rest = rest[connection.send(rest[:_CHUNK_BYTES]) :]


def receive(connection: socket.socket, deadline: float) -> Json:
    """The deadline, on the monotonic clock, is for the whole message, however slowly it trickles in."""
    size = int.from_bytes(_read(connection, 4, deadline))
    if size > MAX_MESSAGE_BYTES:
        raise StoreError(_TOO_LARGE)
    body = _read(connection, size, deadline)
    try:
        # This parser stops at 200 levels. Its cache of strings would keep fragments in memory.
        message = from_json(body, allow_inf_nan=False, cache_strings=False)
    except ValueError:
        message = None
    if not isinstance(message, dict):
        raise StoreError("a message is a JSON object, nested at most 200 deep")
    return message


def seconds_until(deadline: float) -> float:
    left = deadline - time.monotonic()
    if left <= 0:
        raise TimeoutError
    return left


def _read(connection: socket.socket, size: int, deadline: float) -> bytearray:
    content = bytearray()
    while len(content) < size:
        connection.settimeout(seconds_until(deadline))
        chunk = connection.recv(min(size - len(content), _CHUNK_BYTES))
        if not chunk:
            raise ConnectionResetError("the connection was closed")
        content += chunk
    return content


@cache
def _arguments_of(method: str) -> type[BaseModel]:
    types = get_type_hints(METHODS[method])
    fields: dict[str, Any] = {
        name: (types[name], ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in inspect.signature(METHODS[method]).parameters.items()
        if name != "self"
    }
    return create_model(method, __config__=ConfigDict(strict=True, extra="forbid"), **fields)
