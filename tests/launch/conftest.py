import pytest

from cpod import tls
from cpod.config import Config
from cpod.home import Home
from cpod.sandbox import Sandbox
from tests.support.company_proxy import SITE, company_proxy, other_site
from tests.support.stack import CONTACTS, deployed


@pytest.fixture(scope="session")
def org(tmp_path_factory):
    """An org on loopback, so that a client which goes around cpod is caught writing to it."""
    folder = tmp_path_factory.mktemp("launch") / "it's a $(folder)"
    issuer = Home(folder / "issuer", Config(upstream="https://localhost"))
    issuer.path.mkdir(parents=True)
    tls.create_local_ca(issuer)
    sandbox = Sandbox(record=True)
    with (
        sandbox.running(ssl_context=tls.server_context(issuer)) as url,
        deployed(
            folder, CONTACTS, upstream_url=url, sandbox=sandbox, upstream_ca=str(issuer.ca_file)
        ) as stack,
    ):
        stack.session.verify = stack.org_ca = str(issuer.ca_file)
        yield stack


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    with other_site(tmp_path_factory.mktemp("site")) as server:
        yield server


@pytest.fixture
def company(site):
    with company_proxy({f"{SITE}:443": site.port}) as server:
        yield server
