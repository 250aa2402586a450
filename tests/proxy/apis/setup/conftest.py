import pytest

from tests.support.fixed_replies import WithFixedReplies
from tests.support.stack import BILLING, CONTACTS, deployed

LEADS = """
policy: leads
objects:
  Lead:
    fields: [LastName]
  Opportunity:
    fields: [Name]
"""
ALLOW = [
    *("SOAP partner renderEmailTemplate", "SOAP header traceHeader", "SOAP apex *", "SOAP enterprise *"),
    "POST /services/data/*/tooling/sobjects/NewThing",
    "POST /services/data/*/tooling/composite/**",
]


@pytest.fixture(scope="package")
def org(tmp_path_factory):
    folder = tmp_path_factory.mktemp("setup")
    with deployed(folder, BILLING, CONTACTS, LEADS, sandbox=WithFixedReplies(), allow=ALLOW) as running:
        yield running
