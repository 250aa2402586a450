"""The UI API."""

from aiohttp import web

from cpod.sandbox.org.state import Org


def register(app: web.Application, org: Org) -> None:
    pass
