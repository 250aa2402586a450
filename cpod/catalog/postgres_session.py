"""Connections to PostgreSQL that never wait without end, and the advisory locks that they take."""

import os
import time
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_to_dict

T = TypeVar("T")

LOCK_NAMESPACE = int.from_bytes(b"cpod")  # The first half of each fixed lock's key.
WRITER_LOCK = 1  # Taken by the one transaction that writes.
IN_USE_LOCK = 2  # Shared by every session, so that a restore can tell that it is alone.

_CONNECT_SECONDS = 5
_GRACE_SECONDS = 2  # Added to the client's timeout, so that the server's own timeout fires first.
# Each is a connection parameter, the environment variable that overrides it, and its default.
_DEFAULTS = (
    ("connect_timeout", "PGCONNECT_TIMEOUT", str(_CONNECT_SECONDS)),
    ("application_name", "PGAPPNAME", "cpod"),
)
# The keepalives free the locks of a machine that has vanished, in half a minute.
_SETTINGS = """
    SET lock_timeout = {milliseconds}; SET statement_timeout = {longest};
    SET idle_in_transaction_session_timeout = 0; SET idle_session_timeout = 0; SET jit = off;
    SET tcp_keepalives_idle = 15; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') <> 'remote_apply';
    SELECT pg_advisory_lock_shared({locks}, {in_use})
"""


class ServerSilent(psycopg.OperationalError):
    """The server has stopped answering. Its kernel may still acknowledge packets, so TCP would not notice."""


class PostgresSession(psycopg.Connection[Any]):
    """A psycopg connection that closes itself and raises ServerSilent if the server stops answering."""

    silence_timeout: float = _CONNECT_SECONDS

    def wait(self, gen: PQGen[T], *args: Any, **kwargs: Any) -> T:
        try:
            return super().wait(
                _raise_on_silence(gen, self.silence_timeout + _GRACE_SECONDS), *args, **kwargs
            )
        except ServerSilent:
            self.pgconn.finish()
            raise


def open_session(url: str, timeout: float) -> PostgresSession:
    """Opens a connection in autocommit mode, so the caller begins and ends each transaction itself.

    It never connects to a standby, which may lag behind a revocation.
    """
    options: dict[str, Any] = {
        name: value for name, variable, value in _DEFAULTS if variable not in os.environ
    }
    options |= conninfo_to_dict(url) | {"target_session_attrs": "read-write", "client_encoding": "UTF8"}
    session = PostgresSession.connect(autocommit=True, prepare_threshold=None, **options)
    try:
        session.silence_timeout = timeout
        waits = {"milliseconds": int(timeout * 1000), "longest": int(timeout * 1000) + 1000}
        session.execute(_SETTINGS.format(locks=LOCK_NAMESPACE, in_use=IN_USE_LOCK, **waits).encode())
    except BaseException:
        session.close()
        raise
    return session


def _raise_on_silence(exchange: PQGen[T], seconds: float) -> PQGen[T]:
    """Wraps one of psycopg's protocol generators, to raise if its socket is not ready for `seconds`."""
    last_heard = time.monotonic()
    try:
        wanted = next(exchange)
        while True:
            if ready := (yield wanted):
                last_heard = time.monotonic()
            elif time.monotonic() - last_heard > seconds:
                raise ServerSilent(f"the server has not answered for {seconds:.0f} seconds")
            wanted = exchange.send(ready)
    except StopIteration as end:
        result: T = end.value
        return result
