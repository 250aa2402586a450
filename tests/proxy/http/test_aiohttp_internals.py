"""The proxy refuses to start on an aiohttp that lacks a private name which it uses."""

from dataclasses import make_dataclass

import aiohttp
import pytest
from aiohttp import web, web_protocol

from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from cpod.proxy.http.aiohttp_internals import require_internals
from cpod.proxy.process.server import serving


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (web.RequestHandler, "_messages"),
        (web.RequestHandler, "_request_count"),
        (web.RequestHandler, "_waiter"),
        (web_protocol, "_ErrInfo"),
    ],
)
async def test_a_missing_name_is_reported_with_the_version(monkeypatch, owner, name):
    await require_internals()
    monkeypatch.delattr(owner, name)
    with pytest.raises(CpodError, match=rf"aiohttp {aiohttp.__version__}, which lacks \w+\.{name}"):
        await require_internals()


async def test_an_error_class_with_other_fields_is_reported(monkeypatch):
    monkeypatch.setattr(web_protocol, "_ErrInfo", make_dataclass("Changed", ["status", "error"]))
    with pytest.raises(CpodError, match="_ErrInfo"):
        await require_internals()


async def test_a_proxy_does_not_start_if_retries_cannot_be_turned_off(monkeypatch, tmp_path):
    original = aiohttp.ClientSession.__init__

    def without_the_switch(session, **options):
        original(session, **options)
        del session._retry_connection

    monkeypatch.setattr(aiohttp.ClientSession, "__init__", without_the_switch)
    with pytest.raises(CpodError, match=r"lacks ClientSession\._retry_connection\. Reinstall cpod"):
        async with serving(Home(tmp_path, Config(upstream="https://localhost")), "127.0.0.1", 0):
            pytest.fail("The proxy started.")
