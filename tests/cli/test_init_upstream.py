from cpod.home import Home
from tests.support.forked import run_cpod


def test_init_corrects_a_lightning_address_and_says_so(tmp_path):
    done = run_cpod(
        "--home", tmp_path, "init", "--upstream", "https://acme.lightning.force.com/lightning/page"
    )
    assert "API is at https://acme.my.salesforce.com" in done.stdout
    assert Home.open(tmp_path).config.upstream == "https://acme.my.salesforce.com"


def test_init_explains_a_login_host_and_creates_nothing(tmp_path):
    done = run_cpod("--home", tmp_path / "home", "init", "--upstream", "https://login.salesforce.com")
    assert done.returncode == 2
    assert "does not serve" in done.stderr
    assert not (tmp_path / "home").exists()
