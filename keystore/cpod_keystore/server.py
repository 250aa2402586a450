"""Serves one store to enrolled proxies, a thread for each connection, and keeps its deadlines."""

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

# A custodian's log shows each time a fragment comes, is handed out or is condemned.
_LOGGED = {"put", "acquire", "destroy", "catch_up", "set_term", "set_roster"}

_log = logging.getLogger("cpod_keystore")


class StoreServer(socketserver.ThreadingTCPServer):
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
        self._room = threading.Semaphore(MAX_CONNECTIONS)
        self._handshakes: Counter[str] = Counter()
        self._tls: tuple[list[Invitation], ssl.SSLContext] = [], tls.pinned_context(identity, [], server=True)
        self.address_family = socket.AF_INET6 if ":" in listen[0] else socket.AF_INET
        super().__init__(listen, socketserver.BaseRequestHandler)

    def finish_request(self, request: Any, client_address: Any) -> None:
        if not self._room.acquire(blocking=False):
            return
        try:
            # A peer that goes away, is too slow or breaks the protocol loses only its connection.
            with suppress(OSError, StoreError):
                connection, proxy = self._admit(request, client_address[0])
                with connection:
                    self._converse(connection, proxy)
        finally:
            self._room.release()

    def _admit(self, request: socket.socket, source: str) -> tuple[ssl.SSLSocket, Invitation]:
        with self._lock:
            # Strangers at one address must not fill the room.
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

    def _converse(self, connection: ssl.SSLSocket, proxy: Invitation) -> None:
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
                wire.send(connection, {"error": str(error)}, deadline)
                return

    def _answer(self, message: Json, proxy: str) -> Json:
        method = "an unknown request"
        try:
            method, arguments = wire.parse_request(message)
            if "holder" in arguments:
                if len(arguments["holder"]) > MAX_HOLDER_LENGTH or not arguments["holder"].isprintable():
                    raise StoreError(f"a holder's name has at most {MAX_HOLDER_LENGTH} printable characters")
                # So that one machine cannot release another's lease.
                arguments["holder"] = f"{proxy}/{arguments['holder']}"
            result = getattr(self._store, method)(**arguments)
        except Exception as error:
            reason = _reason(error)
            _log.warning("%s from %s failed: %a", method, proxy, reason)
            return {"error": reason}
        if method in _LOGGED:
            _log.info("%s from %s: %a", method, proxy, _subject(arguments))
        return {"result": result}


def enforce_deadlines(enforce: Callable[[], object], stop: threading.Event) -> None:
    """Destroys what is due even when no proxy ever calls again."""
    reported = None
    while not stop.is_set():
        try:
            enforce()
            reported = None
        except Exception as error:
            if _reason(error) != reported:
                reported = _reason(error)
                _log.error("deadlines cannot be kept: %a", reported)
        stop.wait(ENFORCE_SECONDS)


def _reason(error: Exception) -> str:
    # Any other exception's text could quote a fragment.
    return str(error) if isinstance(error, StoreError) else f"the request failed ({type(error).__name__})"


def _subject(arguments: Json) -> str:
    if "chain" in arguments:
        return f"roster {len(arguments['chain'])}"
    about = arguments.get("manifest") or arguments.get("term") or arguments
    return f"key {about['key_id']}" if "key_id" in about else f"policy {about.get('policy_id')}"
