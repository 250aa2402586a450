import pytest

from tests.support.stack import BILLING, CONTACTS, deployed


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """Shared by tests that leave policies, stores and the process alone."""
    with deployed(tmp_path_factory.mktemp("stack"), BILLING, CONTACTS) as running:
        yield running
