"""Stops a Python client that goes around its proxy, before it looks up Salesforce's real address."""

import sys


def _refuse_other_hosts(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in ("localhost", "127.0.0.1"):
        raise RuntimeError(f"The client went around its proxy, to {arguments[0]}")


sys.addaudithook(_refuse_other_hosts)
