"""Bulk API 2.0 and 1.0. Work is done at once, so the first poll finds it finished."""

from aiohttp import web

from cpod.sandbox.bulk import v1, v2
from cpod.sandbox.org.state import Org


def register(app: web.Application, org: Org) -> None:
    v1.register(app, org)
    v2.register(app, org)
