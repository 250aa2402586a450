"""cpod's own connections to Salesforce, through a company's proxy."""

import os

import pytest

from cpod.company_proxy import find_route, plan_route
from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from tests.support.company_proxy import PASSWORD, company_proxy
from tests.support.named_org import MY_DOMAIN, deployed_by_name, proxy_url
from tests.support.stack import CONTACTS

INSIDE = "salesforce.invalid:443"  # Only the company proxy knows this name.


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with deployed_by_name(tmp_path_factory.mktemp("company"), CONTACTS) as stack:
        stack.address = Home.open(stack.home).config.connect_to[MY_DOMAIN]
        with company_proxy({INSIDE: int(stack.address.rpartition(":")[2])}) as stack.company:
            yield stack


@pytest.fixture
def org(deployment):
    deployment.configure(connect_to={MY_DOMAIN: INSIDE}, upstream_proxy=None)
    deployment.company.asked.clear()
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ["CPOD_SF_ACCESS_TOKEN"] = deployment.sandbox.token
    return deployment


def assert_both_reach_salesforce(org):
    org.restart()
    assert org.read("Contact", org.create("Contact", LastName="Thistlewood"))["LastName"] == "Thistlewood"
    org.cpod("scan")
    assert {seen.headers["Host"] for seen in org.sandbox.requests} == {MY_DOMAIN}
    assert org.places_holding(PASSWORD) == org.places_holding("Proxy-Authorization") == []


def test_the_environments_proxy_is_used(org):
    os.environ["https_proxy"] = org.company.url
    assert_both_reach_salesforce(org)
    assert set(org.company.asked) == {INSIDE}


def test_the_setting_wins_and_its_credentials_are_in_the_environment(org):
    org.configure(upstream_proxy=f"http://{org.company.address}")
    os.environ.update(https_proxy=proxy_url(org), CPOD_UPSTREAM_PROXY_CREDENTIALS=f"ann:{PASSWORD}")
    assert_both_reach_salesforce(org)


def test_after_cpod_env_the_company_proxy_is_still_used(org):
    own = proxy_url(org)
    os.environ.update(https_proxy=own, CPOD_PROXY=own, CPOD_OUTER_HTTPS_PROXY=org.company.url)
    assert_both_reach_salesforce(org)


def test_a_cpod_in_the_variables_is_not_taken_for_the_company_proxy(org):
    os.environ["HTTPS_PROXY"] = proxy_url(org)
    config = Home.open(org.home).config.model_copy(update={"connect_to": None})
    assert find_route(config, config.upstream).proxy is None
    with pytest.raises(CpodError, match="upstream_proxy names a cpod"):
        find_route(config.model_copy(update={"upstream_proxy": proxy_url(org)}), config.upstream)


def test_a_wrong_password_is_explained_and_not_shown(org):
    os.environ["https_proxy"] = f"http://ann:hunter2-wrong@{org.company.address}"
    org.restart()
    reply, done = org.call("GET", "limits"), org.cpod("scan", check=False)
    assert (reply.status_code, done.returncode) == (502, 1)
    for text in (reply.text, done.stderr, org.log.read_text()):
        assert "407" in text and "CPOD_UPSTREAM_PROXY_CREDENTIALS" in text and "hunter2" not in text


@pytest.mark.parametrize(
    ("settings", "variables", "host"),
    [
        ({}, {"HTTPS_PROXY": "upper.invalid"}, "upper.invalid"),
        ({}, {"HTTPS_PROXY": "upper.invalid", "https_proxy": "http://lower.invalid"}, "lower.invalid"),
        ({}, {"https_proxy": "lower.invalid", "NO_PROXY": "a.invalid, .salesforce.com"}, None),
        ({}, {"https_proxy": "lower.invalid", "NO_PROXY": "force.com"}, "lower.invalid"),
        ({}, {"ALL_PROXY": "socks5://lower.invalid"}, None),
        ({"upstream_proxy": "none"}, {"https_proxy": "lower.invalid"}, None),
        ({"connect_to": {MY_DOMAIN: "127.0.0.1:1"}}, {"https_proxy": "lower.invalid"}, None),
    ],
)
def test_which_proxy_is_chosen(settings, variables, host):
    config = Config(upstream=f"https://{MY_DOMAIN}", **settings)
    proxy = plan_route(config, config.upstream, variables).proxy
    assert (proxy and proxy.host) == host
