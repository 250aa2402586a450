"""The Compose file, its set-up and the runbook, run as they are written."""

import json
import os
import re
import shutil
import sys

import pytest
import requests

from cpod.sandbox import Sandbox
from tests.support.object_store import s3_bucket
from tests.support.stack import DATA
from tests.system.deploy.engine import ROOT, Engine

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8"),
    pytest.mark.timeout(900),
]

CARD = "4111111111111111"


def commands(page, heading):
    """The shell blocks under a heading."""
    text = (ROOT / "docs" / "guides" / page).read_text()
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^## |\Z)", text, re.M | re.S)[1]
    blocks = re.findall(r"```sh\n(.*?)```", section, re.S)
    assert blocks
    return "".join(blocks)


class AsLocalhost(requests.adapters.HTTPAdapter):
    """Compose publishes the proxies on localhost, which is the name in their certificate."""

    def init_poolmanager(self, *arguments, **options):
        super().init_poolmanager(
            *arguments, server_hostname="localhost", assert_hostname="localhost", **options
        )


class Site:
    def __init__(self, engine, sandbox, upstream):
        self.engine, self.sandbox, self.upstream = engine, sandbox, upstream

    def run(self, script, **options):
        return self.engine.shell(
            "BACKUPS=s3://backups/cpod\n" + commands("runbook.md", "Runbook") + script, **options
        )

    def follow(self, heading):
        return self.run(commands("runbook.md", heading))

    def call(self, proxy, method, path="", **options):
        origin = f"https://{self.engine.address(proxy)}:8443" if proxy else self.upstream
        with requests.Session() as session:
            session.trust_env, session.verify = False, str(self.engine.project / "ca.pem")
            session.mount("https://", AsLocalhost())
            session.headers["Authorization"] = f"Bearer {self.sandbox.token}"
            reply = session.request(
                method, f"{origin}{DATA}/sobjects/Billing__c{path}", timeout=60, **options
            )
        assert reply.ok, reply.text
        return reply.json()

    def write(self, proxy):
        return self.call(proxy, "POST", json={"CardNumber__c": CARD})["id"]

    def read(self, proxy, record):
        return self.call(proxy, "GET", f"/{record}")["CardNumber__c"]

    def fragments(self):
        return json.loads(self.run("cpod status --json").stdout)["policies"][0]["fragments"]


@pytest.fixture
def site(tmp_path_factory):
    sandbox, engine = Sandbox(record=True), Engine(tmp_path_factory.mktemp("compose"))
    start = commands("deploy.md", "Compose").replace("cd deploy/compose\n", "")
    with sandbox.running() as upstream:
        try:
            engine.shell(start.replace("https://example.my.salesforce.com", upstream))
            yield Site(engine, sandbox, upstream)
        finally:
            engine.close()


def test_the_documented_set_up_gives_two_proxies_on_five_stores(site):
    record = site.write("proxy-1")
    assert site.read("proxy-2", record) == CARD
    assert CARD not in site.read(None, record)
    assert not any(CARD.encode() in seen.body for seen in site.sandbox.requests)
    assert not any(CARD in log.read_text() for log in site.engine.folder.glob("*.log"))
    assert site.fragments()["stores"] == {f"keystore-{number}": "held" for number in range(1, 6)}
    assert (site.engine.project / "secrets").stat().st_mode & 0o077 == 0

    lost = site.engine.shell("mv secrets aside; trap 'mv aside secrets' EXIT; ./setup.sh", check=False)
    assert lost.returncode == 1 and "Put it back" in lost.stderr


@pytest.fixture
def bucket(site):
    with s3_bucket() as env:
        file = site.engine.project / "secrets" / "backups.env"
        file.write_text("".join(f"{name}={value}\n" for name, value in env.items()))
        yield file


@pytest.mark.skipif(not os.environ.get("CPOD_TEST_RUNBOOK"), reason="slow; set CPOD_TEST_RUNBOOK=1")
def test_the_runbook_loses_nothing(site, bucket):
    engine, record = site.engine, site.write("proxy-1")

    key = re.search(r"AGE-SECRET-KEY-\w+", site.follow("Back up").stdout)[0]
    engine.stop("proxy-1", "proxy-2")
    shutil.rmtree(engine.volume("cpod-home"))
    bucket.write_text(f"{bucket.read_text()}CPOD_HOME_RECOVERY_KEY={key}\n")  # In place of the prompt.
    assert "Losing this disk" not in site.follow("A lost host").stdout
    assert site.read("proxy-2", record) == CARD

    engine.stop("postgres")
    site.follow("A lost catalog")
    assert site.read("proxy-2", record) == CARD

    site.follow("Upgrade")
    assert site.read("proxy-1", record) == CARD

    assert engine.stop("keystore-3") == [0]
    site.follow("A lost store")
    assert site.fragments()["stores"] == {f"keystore-{number}": "held" for number in (1, 2, 4, 5, 6)}
    assert [site.read("proxy-2", each) for each in (record, site.write("proxy-1"))] == [CARD, CARD]
