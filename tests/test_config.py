from pathlib import Path

import pytest
from sqlalchemy import make_url

from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from tests.support.paths import ROOT

UPSTREAM = "upstream: https://example.my.salesforce.com\n"


@pytest.mark.parametrize(
    ("written", "origin"),
    [
        ("HTTPS://Example.com:443/", "https://example.com"),
        ("http://localhost:8080", "http://localhost:8080"),
        ("http://127.0.0.1:1", "http://127.0.0.1:1"),
        ("http://[::1]:8080", "http://[::1]:8080"),
    ],
)
def test_the_upstream_is_an_origin(written, origin):
    assert Config(upstream=written).upstream == origin


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("upstream: http://example.com", "must use https"),
        ("upstream: http://localhost.example.com", "must use https"),
        ("upstream: example.com", "must be a URL"),
        ("upstream: https://example.com:port", "must be a URL"),
        ("upstream: https://example.com/services", "no path"),
        ("upstream: https://ann:hunter2@example.com", "credentials"),
        (UPSTREAM + "catalog: postgresql://ann:hunter2@db/cpod", "PGPASSWORD"),
        (UPSTREAM + "catalog: 'sqlite:///:memory:'", "must name a file"),
        (UPSTREAM + "org_id: 001000000000001", "00D"),
        (UPSTREAM + "version: 2", "Upgrade"),
        (UPSTREAM + "tls: {cert: a.pem}", "both cert and key"),
        (UPSTREAM + "tls: {min_version: 1.1}", "1.2"),
        (UPSTREAM + "passthrough: [services/apexrest]", "starts with /"),
        (UPSTREAM + "pasthrough: []", "Did you mean `passthrough`"),
        (UPSTREAM + "lease_seconds: nan", "lease_seconds"),
        (UPSTREAM + "lease_seconds: 0", "lease_seconds"),
    ],
)
def test_bad_settings_are_located_and_not_echoed(text, cause):
    with pytest.raises(CpodError, match=cause) as error:
        Config.from_yaml(text, "cpod.yaml")
    assert str(error.value).startswith(f"cpod.yaml:{len(text.splitlines())}: ")
    assert "hunter2" not in str(error.value)


def test_version_1_is_frozen_and_paths_start_at_the_home(tmp_path):
    text = (ROOT / "tests/vectors/config-v1.yaml").read_text()
    (tmp_path / "cpod.yaml").write_text(text)
    home = Home.open(tmp_path)
    assert home.config.tls.min_version == "1.2"
    assert home.config.tls.cert == tmp_path / "tls/own.pem"
    assert home.config.upstream_ca == Path("/etc/cpod/upstream.pem")
    assert home.config.passthrough == ("/services/apexrest/rates/*",)
    assert home.config.lease_seconds == 2.5
    assert home.catalog_file == tmp_path / "data/catalog.db"
    assert Config.from_yaml(home.config.to_yaml(), "again") == home.config


def test_the_catalog_url_survives_an_odd_folder_name():
    home = Home(Path("/srv/a b?c%41#ü"), Config(upstream="https://example.com"))
    assert make_url(home.catalog_url).database == "/srv/a b?c%41#ü/catalog.db"


def test_a_folder_that_is_no_home(tmp_path):
    with pytest.raises(CpodError, match="cpod init"):
        Home.open(tmp_path)
