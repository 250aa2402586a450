from contextlib import closing

import pytest

from tests.proof.authority import Authority
from tests.support.vault import Vault


@pytest.fixture
def vault(tmp_path):
    with closing(Vault(tmp_path / "home")) as made:
        yield made


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))
