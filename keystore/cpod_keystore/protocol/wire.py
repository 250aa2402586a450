"""The protocol inside TLS: a 4-byte big-endian length, then that much JSON; one answer to each request.

request  {"type": "cpod/call/v1", "method": a method of FragmentStore, "arguments": {name: value}}
answer   {"result": value}, {"error": text}, or {"error": text, "code": a StoreErrorCode}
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
from cpod_keystore.protocol.store import ERROR_SENTENCES, FragmentStore, StoreError, StoreErrorCode

MAX_MESSAGE_BYTES = 32 * 2**20
MAX_REASON_LENGTH = 300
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
    """The request for a call of a `FragmentStore` method, with every argument under its name."""
    bound = inspect.signature(METHODS[method]).bind(None, *values, **named)
    del bound.arguments["self"]
    return {"type": _CALL, "method": method, "arguments": bound.arguments}


def parse_request(message: Json) -> tuple[str, Json]:
    """The method and its arguments, which have exactly the types that `FragmentStore` declares."""
    method = message.get("method")
    if message.get("type") != _CALL or not isinstance(method, str) or method not in METHODS:
        raise StoreError.from_code(StoreErrorCode.UNKNOWN_REQUEST)
    try:
        return method, dict(_arguments_of(method).model_validate(message.get("arguments")))
    except ValidationError:
        raise StoreError(f"the arguments of {method} are not valid") from None


def build_error_answer(error: StoreError) -> Json:
    return {"error": str(error)} | ({"code": error.code.value} if error.code else {})


def parse_error_answer(answer: Json) -> StoreError:
    """The error that an answer without a result reports, with its text made safe to print.

    A store of the first release sends no code, so its sentence stands for one. A code that this version
    does not know counts as none.
    """
    text = str(answer.get("error"))[:MAX_REASON_LENGTH]
    reason = "".join(char if char.isprintable() else "?" for char in text)
    for code, sentence in ERROR_SENTENCES.items():
        if answer.get("code") == code or ("code" not in answer and reason == sentence):
            return StoreError(reason, code)
    return StoreError(reason)


def send(connection: socket.socket, message: Json, deadline: float) -> None:
    """Sends one message by `deadline`, which is on the monotonic clock."""
    body = json.dumps(message, separators=(",", ":"), allow_nan=False).encode()
    if len(body) > MAX_MESSAGE_BYTES:
        raise StoreError(_TOO_LARGE)
    rest = memoryview(len(body).to_bytes(4) + body)
    while rest:
        connection.settimeout(seconds_until(deadline))
        rest = rest[connection.send(rest[:_CHUNK_BYTES]) :]


def receive(connection: socket.socket, deadline: float) -> Json:
    """Reads one message. The monotonic `deadline` is for all of it, however slowly it trickles in."""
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
    """The time left before a monotonic deadline. Raises TimeoutError if there is none."""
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
    """A strict model of the method's parameters, made from its signature."""
    types = get_type_hints(METHODS[method])
    fields: dict[str, Any] = {
        name: (types[name], ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in inspect.signature(METHODS[method]).parameters.items()
        if name != "self"
    }
    return create_model(method, __config__=ConfigDict(strict=True, extra="forbid"), **fields)
