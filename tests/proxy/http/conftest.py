import pytest

from tests.support.stack import BILLING, deployed


@pytest.fixture(scope="package")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("limits"), BILLING) as running:
        running.create("Billing__c", Notes__c="warm")
        yield running
