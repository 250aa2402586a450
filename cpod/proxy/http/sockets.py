"""Listening sockets that are opened first and served later, perhaps by several processes."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from cpod.errors import CpodError

_BACKLOG = 1024


@contextmanager
def listening(host: str, port: int) -> Iterator[list[socket.socket]]:
    """Yields a listening socket for each address of `host`, all on one port, and closes them at the end."""
    with ExitStack() as closing:
        sockets = []
        try:
            found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
            for family, address in dict.fromkeys((entry[0], entry[4][0]) for entry in found):
                opened = socket.create_server((address, port), family=family, backlog=_BACKLOG)
                sockets.append(closing.enter_context(opened))
                port = port_of(sockets)
        except (OSError, UnicodeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "that is not a host name"
            raise CpodError(f"Cannot listen on {host}:{port}: {reason}.") from None
        yield sockets


def port_of(sockets: Sequence[socket.socket]) -> int:
    return int(sockets[0].getsockname()[1])
