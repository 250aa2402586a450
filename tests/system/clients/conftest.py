import os

import pytest

from tests.system.clients.orgs import paired_orgs

collect_ignore_glob = [] if os.environ.get("CPOD_TEST_CLIENTS") else ["test_*.py"]


@pytest.fixture(scope="module")
def orgs(tmp_path_factory):
    with paired_orgs(tmp_path_factory.mktemp("orgs")) as pair:
        yield pair


@pytest.fixture(autouse=True)
def nothing_escapes(orgs):
    yield
    orgs.assert_nothing_escaped()
