import pytest

from cpod.config import Config
from cpod.salesforce.hosts import api_address


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("https://acme.lightning.force.com/lightning/o/Contact/list?filterName=Recent", "acme"),
        ("Acme.Lightning.Force.com", "acme"),
        ("https://acme.my.salesforce-setup.com/lightning/setup/SetupOneHome/home", "acme"),
        ("https://acme--uat.sandbox.lightning.force.com/", "acme--uat.sandbox"),
        ("https://acme--uat.sandbox.my.salesforce-setup.com", "acme--uat.sandbox"),
        ("https://ruby-fun-1-dev-ed.scratch.lightning.force.com#x", "ruby-fun-1-dev-ed.scratch"),
        ("https://acme-dev-ed.develop.my.salesforce.com/services/data/v62.0", "acme-dev-ed.develop"),
        ("https://acme--c.vf.force.com/apex/Page", "acme"),
        ("https://acme--uat--pkg.sandbox.vf.force.com", "acme--uat.sandbox"),
        ("https://acme.file.force.com", "acme"),
        ("https://acme.my.site.com/partners/s/", "acme"),
    ],
)
def test_the_address_of_a_page_gives_that_of_the_api(given, name):
    assert api_address(given) == f"https://{name}.my.salesforce.com"


@pytest.mark.parametrize(
    "host", ["na44.lightning.force.com", "acme.force.com", "acme--c.visualforce.com", "login.salesforce.com"]
)
def test_a_host_that_does_not_show_the_org_is_explained(host):
    with pytest.raises(ValueError, match="My Domain"):
        api_address(f"https://{host}/page")
    assert Config.from_yaml(f"upstream: https://{host}", "cpod.yaml").upstream == f"https://{host}"


@pytest.mark.parametrize(
    "given",
    [
        "http://127.0.0.1:8080",
        "https://na44.salesforce.com",
        "https://acme.my.salesforce.com:8443",
        "https://acme.lightning.force.com.example.com",
        "https://acme.lightning.force.com@example.com",
    ],
)
def test_any_other_address_is_left_alone(given):
    assert api_address(given) == given
