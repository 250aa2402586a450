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
  ContentVersion:
    fields: [Description, PathOnClient]
  Account:
    fields:
      ExternalId__c: {search: true}
  Order:
    fields: [PoNumber]
"""


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("soap"), BILLING, CONTACTS) as stack:
        yield stack
