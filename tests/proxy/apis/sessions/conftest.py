import pytest
import requests

from tests.support.named_org import deployed_by_name, proxy_url
from tests.support.stack import BILLING, CONTACTS


@pytest.fixture(scope="session")
def org(tmp_path_factory):
    with deployed_by_name(tmp_path_factory.mktemp("named"), BILLING, CONTACTS) as stack:
        yield stack


@pytest.fixture
def tunnelled(org):
    with requests.Session() as session:
        session.trust_env, session.verify, session.proxies = False, org.ca, {"https": proxy_url(org)}
        yield session
