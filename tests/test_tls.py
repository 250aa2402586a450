import asyncio
import ssl
from datetime import timedelta

import pytest

from cpod import tls
from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home


def make_home(path, **settings):
    path.mkdir(exist_ok=True)
    home = Home(path, Config(upstream="https://localhost", tls=settings))
    tls.create_local_ca(home)
    return home


def client(home):
    context = tls.upstream_context(Config(upstream="https://localhost", upstream_ca=home.ca_file))
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context


async def handshake(home, context, name="localhost"):
    serving = tls.server_context(home)
    async with await asyncio.start_server(
        lambda _, peer: peer.close(), "127.0.0.1", 0, ssl=serving
    ) as server:
        _, writer = await asyncio.open_connection(
            *server.sockets[0].getsockname(), ssl=context, server_hostname=name
        )
        version = writer.get_extra_info("ssl_object").version()
        writer.transport.abort()
        return version


@pytest.mark.parametrize("name", ["localhost", "127.0.0.1", "::1"])
async def test_the_local_certificate_passes_strict_verification(tmp_path, name):
    home = make_home(tmp_path)
    assert await handshake(home, client(home), name) == "TLSv1.3"


async def test_another_name_or_another_ca_fails(tmp_path):
    home, other = make_home(tmp_path / "a"), make_home(tmp_path / "b")
    with pytest.raises(ssl.SSLCertVerificationError):
        await handshake(home, client(home), "example.test")
    with pytest.raises(ssl.SSLCertVerificationError):
        await handshake(home, client(other))


async def test_the_ca_cannot_vouch_for_another_address(tmp_path, monkeypatch):
    home = make_home(tmp_path)
    (tmp_path / "tls/server.pem").unlink()
    monkeypatch.setattr(tls, "_LOOPBACK", ("127.0.0.2",))
    with pytest.raises(ssl.SSLCertVerificationError, match="subtree"):
        await handshake(home, client(home), "127.0.0.2")


async def test_tls_1_2_needs_opting_in(tmp_path):
    strict, lenient = make_home(tmp_path / "a"), make_home(tmp_path / "b", min_version="1.2")
    old = client(strict)
    old.load_verify_locations(lenient.ca_file)
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    assert await handshake(lenient, old) == "TLSv1.2"
    with pytest.raises((ssl.SSLError, ConnectionError)):
        await handshake(strict, old)


async def test_a_certificate_is_renewed_only_when_due(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tls, "_SERVER_LIFE", timedelta(hours=1))
        home = make_home(tmp_path)
    assert await handshake(home, client(home)) == "TLSv1.3"
    renewed = (tmp_path / "tls/server.pem").read_bytes()
    tls.server_context(home)
    assert (tmp_path / "tls/server.pem").read_bytes() == renewed


async def test_the_configured_certificate_is_served(tmp_path):
    issuer = make_home(tmp_path / "issuer")
    own = issuer.path / "tls/server.pem"
    assert await handshake(make_home(tmp_path / "a", cert=own, key=own), client(issuer)) == "TLSv1.3"
    with pytest.raises(CpodError, match="its own key"):
        tls.server_context(make_home(tmp_path / "b", cert=own, key=issuer.path / "tls/ca.key"))


def test_missing_files_are_named(tmp_path):
    with pytest.raises(CpodError, match=r"absent\.pem"):
        tls.upstream_context(Config(upstream="https://localhost", upstream_ca=tmp_path / "absent.pem"))
    with pytest.raises(CpodError, match="missing or damaged"):
        tls.server_context(Home(tmp_path, Config(upstream="https://localhost")))
