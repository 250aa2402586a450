import pytest

from tests.compatibility.frozen import V1, copy_of


@pytest.fixture
def copy(tmp_path):
    """A copy of the frozen home that has its own stores."""
    with copy_of(V1 / "embedded", tmp_path) as made:
        yield made
