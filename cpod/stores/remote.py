"""A fragment store at the other end of a mutual-TLS connection."""

import socket
import ssl
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from cpod_keystore.protocol import tls, wire
from cpod_keystore.protocol.introductions import split_address
from cpod_keystore.protocol.statements import Json
from cpod_keystore.protocol.store import StoreError

CONNECT_SECONDS = 3.0

_ENROL_HINT = "Its custodian enrols this machine with the file from `cpod store invite`"
_WRONG_STORE = "what answers at {} is not the store that was pinned"


class RemoteStore:
    """A client of a custodian's store. It has every method of `FragmentStore`, through `__getattr__`.

    `locate` gives the store's address and pinned certificate. It is called before each new connection, so a
    running proxy follows a store that has moved. `identity` is the file with this machine's TLS key.
    """

    def __init__(self, locate: Callable[[], tuple[str, str]], identity: Path) -> None:
        self._connection: ssl.SSLSocket | None = None
        self._locate = locate
        self._identity = identity
        self._lock = threading.Lock()

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method not in wire.METHODS:
            raise AttributeError(method)
        return partial(self._call, method)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    __del__ = close

    def _call(self, method: str, *values: object, **named: object) -> Any:
        request = wire.build_request(method, *values, **named)
        with self._lock:
            try:
                answer = self._deliver(request, time.monotonic() + wire.CALL_SECONDS)
            except TimeoutError:
                raise StoreError("it did not answer in time") from None
            except OSError as error:
                # In TLS 1.3 a client learns only now that its certificate was refused.
                if "UNKNOWN_CA" in str(error):
                    raise StoreError(f"this machine is not enrolled there. {_ENROL_HINT}") from None
                raise StoreError(
                    "it hung up: it has stopped, or this machine is not enrolled there"
                ) from None
        if "result" not in answer:
            raise wire.parse_error_answer(answer)
        return answer["result"]

    def _deliver(self, request: Json, deadline: float) -> Json:
        """The answer to a request, which goes over the open connection or, failing that, a new one."""
        if self._connection:
            try:
                return self._exchange(self._connection, request, deadline)
            except (ConnectionError, ssl.SSLError):
                pass  # The store has restarted or dropped an idle connection. Every call is safe to repeat.
        self._connection = self._connect(deadline)
        return self._exchange(self._connection, request, deadline)

    def _exchange(self, connection: ssl.SSLSocket, request: Json, deadline: float) -> Json:
        try:
            wire.send(connection, request, deadline)
            return wire.receive(connection, deadline)
        except BaseException:
            self.close()  # A late answer must never pass for the next one.
            raise

    def _connect(self, deadline: float) -> ssl.SSLSocket:
        address, certificate = self._locate()
        try:
            context = tls.pinned_context(self._identity, [certificate], server=False)
        except OSError:
            raise StoreError(f"{self._identity} is missing or damaged. {_ENROL_HINT}") from None
        try:
            timeout = min(CONNECT_SECONDS, wire.seconds_until(deadline))
            with socket.create_connection(split_address(address), timeout) as plain:
                plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                plain.settimeout(wire.seconds_until(deadline))
                connection = context.wrap_socket(plain)
        except ssl.SSLCertVerificationError:
            raise StoreError(_WRONG_STORE.format(address)) from None
        except OSError as error:
            raise StoreError(f"{address} cannot be reached ({error.strerror or 'timed out'})") from None
        if tls.peer_certificate(connection) != certificate:
            connection.close()
            raise StoreError(_WRONG_STORE.format(address))
        return connection
