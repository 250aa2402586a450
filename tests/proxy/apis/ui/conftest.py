import pytest

from tests.support.stack import CONTACTS, deployed

BILLING = """
policy: billing
objects:
  Billing__c:
    fields:
      CardNumber__c: {mask: last4}
      SSN__c: {search: true}
      CVV__c: {forbid: true}
"""


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("ui"), BILLING, CONTACTS) as stack:
        yield stack


@pytest.fixture(scope="session")
def terms_stack(tmp_path_factory):
    """Its configuration allows search terms."""
    with deployed(tmp_path_factory.mktemp("terms"), BILLING, allow_search_terms=True) as stack:
        yield stack
