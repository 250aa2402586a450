import pytest

from tests.compatibility.frozen import V1, copy_of
from tests.compatibility.release import unpack_release


@pytest.fixture
def copy(tmp_path):
    """A copy of the frozen home that has its own stores."""
    with copy_of(V1 / "embedded", tmp_path) as made:
        yield made


@pytest.fixture
def custodians_copy(tmp_path):
    """A copy of the frozen home that has custodians, with their stores' folders."""
    with copy_of(V1 / "custodians", tmp_path) as made:
        yield made


@pytest.fixture(scope="session")
def start_released(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"))
