import pytest

from tests.support.stack import CONTACTS, deployed

BILLING = """
policy: billing
objects:
  Billing__c:
    fields:
      CardNumber__c: {mask: last4}
      SSN__c: {search: true}
      Notes__c: {}
      CVV__c: {forbid: true}
"""


@pytest.fixture(scope="package")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("bulk"), BILLING, CONTACTS) as running:
        yield running


@pytest.fixture
def private_stack(tmp_path):
    """For a test that changes the policies."""
    with deployed(tmp_path, BILLING, CONTACTS) as running:
        yield running
