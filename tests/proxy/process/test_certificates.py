import asyncio
from datetime import timedelta

import pytest
from structlog.testing import capture_logs

from cpod import tls
from cpod.config import Config
from cpod.home import Home
from cpod.proxy.process import cert_renewal


def home_in(folder, **settings):
    folder.mkdir()
    home = Home(folder, Config(upstream="http://127.0.0.1:1", **settings))
    tls.create_local_ca(home)
    return home


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(cert_renewal, "_POLL_SECONDS", 0.01)


async def test_a_local_certificate_is_renewed_once_it_falls_due(tmp_path, monkeypatch):
    monkeypatch.setattr(cert_renewal, "_RENEWAL_SECONDS", 0.05)
    renewer = cert_renewal.CertificateRenewer(home_in(tmp_path / "home"))
    before = renewer.expiries
    monkeypatch.setattr(tls, "_RENEW_WITHIN", timedelta(days=400))
    monkeypatch.setattr(tls, "_SERVER_LIFE", timedelta(days=500))
    task = asyncio.create_task(renewer.keep_current(lambda _: None))
    await until(lambda: all(renewer.expiries[name] > before[name] for name in ("server", "tunnel")))
    task.cancel()


async def test_the_configured_certificate_is_loaded_only_with_its_own_key(tmp_path):
    old, new = (home_in(tmp_path / name).ca_file.with_name("server.pem").read_text() for name in "ab")
    cert, key, presented = tmp_path / "cert.pem", tmp_path / "key.pem", []
    cert.write_text(old)
    key.write_text(old)
    renewer = cert_renewal.CertificateRenewer(home_in(tmp_path / "home", tls={"cert": cert, "key": key}))
    task = asyncio.create_task(renewer.keep_current(presented.append))
    with capture_logs() as lines:
        cert.write_text(new)
        await until(lambda: lines)
    assert (lines[0]["event"], presented) == ("certificate_not_reloaded", [])
    key.write_text(new)
    await until(lambda: presented)
    task.cancel()
