import json
import os

import pytest

from tests.support.paths import ROOT
from tests.support.stack import deployed

PEOPLE = (ROOT / "policies" / "people.yaml").read_text()


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    settings = {"lease_seconds": 2, "settle_seconds": 1, "upkeep_seconds": 0}
    with deployed(tmp_path_factory.mktemp("erasure"), PEOPLE, **settings) as stack:
        yield stack


@pytest.fixture
def stack(deployment):
    """The module's deployment, with no job paused and no write of an earlier test unsettled."""
    yield deployment
    deployment.sandbox.hide()
    deployment.sandbox.run_jobs()
    if json.loads(deployment.cpod("status", "--json").stdout)["policies"][0]["pending_keys"]:
        deployment.cpod("erase", "Lead", "00Q" + "0" * 12, "--yes", check=False)
        deployment.cpod("erase", "Contact", "003" + "0" * 12, "--yes", check=False)


@pytest.fixture
def erase(stack):
    def run(*arguments, code=0, login=True):
        env = {name: value for name, value in os.environ.items() if login or not name.startswith("CPOD_SF_")}
        done = stack.cpod("erase", *arguments, "--yes", "--json", check=False, env=env)
        assert done.returncode == code, done.stdout + done.stderr
        return json.loads(done.stdout)

    return run
