import pytest

from tests.support.erasure import quick_keys
from tests.support.site import Site


@pytest.fixture
def site(tmp_path):
    with quick_keys():
        yield Site(tmp_path)
