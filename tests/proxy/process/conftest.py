import pytest

from tests.proxy.process.support import watch
from tests.support.stack import BILLING, deployed


@pytest.fixture(scope="session")
def _deployment(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("operate"), BILLING + "expires: 2099-12-31\n") as stack:
        stack.stop()
        yield stack


@pytest.fixture
def start(_deployment):
    """Starts a proxy with a metrics port and these flags."""
    yield lambda *flags: watch(_deployment, *flags)
    _deployment.stop()
