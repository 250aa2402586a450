"""The network server of a custodian's store, and the timer that enforces its deadlines."""

import logging
import select
import socket
import socketserver
import ssl
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cpod_keystore.enrolment import Enrolment
from cpod_keystore.protocol import tls, wire
from cpod_keystore.protocol.introductions import Invitation
from cpod_keystore.protocol.statements import Json
from cpod_keystore.protocol.store import FragmentStore, StoreError

HANDSHAKE_SECONDS = 5.0
IDLE_SECONDS = 120.0
ENFORCE_SECONDS = 1.0
MAX_CONNECTIONS = 512
MAX_HANDSHAKES_PER_ADDRESS = 32
MAX_HOLDER_LENGTH = 128

# A custodian's log shows each call that brings, hands out or destroys a fragment, or changes the rules.
_LOGGED = {"put", "withdraw", "acquire", "destroy", "retire", "catch_up", "set_term", "set_roster"}

_log = logging.getLogger("cpod_keystore")


class StoreServer(socketserver.ThreadingTCPServer):
    """Serves one store to enrolled machines over mutual TLS, with a thread for each connection.

    Enrolment is checked at the handshake and again for each request, so expelling a machine also ends its
    open connections.
    """

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(
        self, listen: tuple[str, int], store: FragmentStore, identity: Path, enrolment: Enrolment
    ) -> None:
        self._store = store
        self._identity = identity
        self._enrolment = enrolment
        self._lock = threading.Lock()
        self._free_connections = threading.Semaphore(MAX_CONNECTIONS)
        self._handshakes: Counter[str] = Counter()
        self._tls: tuple[list[Invitation], ssl.SSLContext] = [], tls.pinned_context(identity, [], server=True)
        self.address_family = socket.AF_INET6 if ":" in listen[0] else socket.AF_INET
        super().__init__(listen, socketserver.BaseRequestHandler)

    def finish_request(self, request: Any, client_address: Any) -> None:
        if not self._free_connections.acquire(blocking=False):
            return
        try:
            # A peer that goes away, is too slow or breaks the protocol loses only its connection.
            with suppress(OSError, StoreError):
                connection, proxy = self._handshake(request, client_address[0])
                with connection:
                    self._serve_requests(connection, proxy)
        finally:
            self._free_connections.release()

    def _handshake(self, request: socket.socket, source: str) -> tuple[ssl.SSLSocket, Invitation]:
        """The TLS connection, and the invitation of the enrolled machine at its other end."""
        with self._lock:
            # Unauthenticated peers at one address must not use up all the connections.
            if self._handshakes[source] >= MAX_HANDSHAKES_PER_ADDRESS:
                raise StoreError("too many handshakes")
            proxies = self._enrolment.proxies()
            if proxies != self._tls[0]:
                pins = [proxy.certificate for proxy in proxies]
                self._tls = proxies, tls.pinned_context(self._identity, pins, server=True)
            context = self._tls[1]
            self._handshakes[source] += 1
        try:
            request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            request.settimeout(HANDSHAKE_SECONDS)
            connection = context.wrap_socket(request, server_side=True)
        except ssl.SSLCertVerificationError:
            _log.warning("refused %s: its certificate is not enrolled", source)
            raise
        finally:
            with self._lock:
                self._handshakes -= Counter([source])
        for proxy in proxies:
            if proxy.certificate == tls.peer_certificate(connection):
                return connection, proxy
        connection.close()
        raise StoreError("not enrolled")

    def _serve_requests(self, connection: ssl.SSLSocket, proxy: Invitation) -> None:
        waiting = select.poll()
        waiting.register(connection, select.POLLIN)
        while connection.pending() or waiting.poll(IDLE_SECONDS * 1000):
            deadline = time.monotonic() + wire.CALL_SECONDS
            try:
                message = wire.receive(connection, deadline)
                if not self._enrolment.includes(proxy):
                    raise StoreError("this machine is no longer enrolled there")
                # Neither message is kept while the connection is idle: either may hold a fragment.
                wire.send(connection, self._answer(message, proxy.proxy), deadline)
                del message
            except StoreError as error:
                wire.send(connection, wire.build_error_answer(error), deadline)
                return

    def _answer(self, message: Json, proxy: str) -> Json:
        method = "an unknown request"
        try:
            method, arguments = wire.parse_request(message)
            if "holder" in arguments:
                if len(arguments["holder"]) > MAX_HOLDER_LENGTH or not arguments["holder"].isprintable():
                    raise StoreError(f"a holder's name has at most {MAX_HOLDER_LENGTH} printable characters")
                # So that one machine cannot end another's lease.
                arguments["holder"] = f"{proxy}/{arguments['holder']}"
            result = getattr(self._store, method)(**arguments)
        except Exception as error:
            answer = wire.build_error_answer(_as_store_error(error))
            _log.warning("%s from %s failed: %a", method, proxy, answer["error"])
            return answer
        if method in _LOGGED:
            _log.info("%s from %s: %a", method, proxy, _log_subject(arguments))
        return {"result": result}


def enforce_deadlines(enforce: Callable[[], object], stop: threading.Event) -> None:
    """Calls `enforce` until stopped, so that what is due is destroyed even if no proxy ever calls again.

    A failure is logged once, and again only when its reason changes.
    """
    reported = None
    while not stop.is_set():
        try:
            enforce()
            reported = None
        except Exception as error:
            if (reason := str(_as_store_error(error))) != reported:
                reported = reason
                _log.error("deadlines cannot be kept: %a", reported)
        stop.wait(ENFORCE_SECONDS)


def _as_store_error(error: Exception) -> StoreError:
    """The error in a form that is safe to log and send. Any other exception's text could quote a fragment."""
    if isinstance(error, StoreError):
        return error
    return StoreError(f"the request failed ({type(error).__name__})")


def _log_subject(arguments: Json) -> str:
    if "chain" in arguments:
        return f"roster {len(arguments['chain'])}"
    about = arguments.get("manifest") or arguments.get("term") or arguments
    return f"key {about['key_id']}" if "key_id" in about else f"policy {about.get('policy_id')}"
