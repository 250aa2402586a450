import pytest
from aiohttp import web

from cpod.auth import client_tokens
from cpod.catalog import Catalog
from cpod.catalog.epochs import publish_epoch, wait_for_proxies
from cpod.home import Home
from cpod.sandbox import Sandbox
from cpod.stores.cluster import StoreCluster
from tests.support.stack import deployed

BILLING = """
policy: {name}
customer: {customer}
objects:
  Billing__c:
    when: {{Name: {name}}}
    fields:
      CardNumber__c: {{mask: last4, search: true}}
      SSN__c: {{search: true}}
      Notes__c: {{mask: {{text: Ask <billing>}}}}
access:
  read: [{{username: ANN@example.com}}, {{role: billing, region: [eu, uk]}}]
  write: [{{username: ann@example.com}}, {{role: [billing, intake]}}]
"""
CONTACTS = """
policy: contacts
objects:
  Contact:
    fields: [FirstName, LastName, MailingStreet, {Email: {mask: email, search: true}}]
access:
  read: [{username: ann@example.com}, {profile: Support}]
"""
TOKENS = {
    "billing": ({"role": "billing", "region": "eu"}, None),
    "abroad": ({"role": "billing", "region": "us"}, None),
    "intake": ({"role": "intake"}, None),
    "acme": ({"role": "billing", "region": "uk"}, "acme"),
}


class Customised(Sandbox):
    """`profiles` has, by session, a profile's name or the status with which the query for it fails.

    No query finds a record whose id is in `archived`. A negative amount fails as a trigger might,
    quoting the stored card number.
    """

    def __init__(self):
        super().__init__(record=True)
        self.profiles, self.profile_queries = {}, 0
        self.archived = set()

    def app(self):
        @web.middleware
        async def answer(request, handler):
            if request.method == "PATCH" and b'"Amount__c": -' in await request.read():
                [row] = (row for row in self.rows("Billing__c") if request.path.endswith(row["Id"]))
                error = {"errorCode": "FIELD_CUSTOM_VALIDATION_EXCEPTION"}
                return web.json_response(
                    [error | {"message": f"No refund to {row['CardNumber__c']}."}], status=400
                )
            if any(each in request.query.get("q", "") for each in self.archived):
                return web.json_response({"totalSize": 0, "done": True, "records": []})
            if "Profile.Name" not in request.query.get("q", ""):
                return await handler(request)
            self.profile_queries += 1
            known = self.profiles.get(request.headers["Authorization"].split()[1], "Standard User")
            if isinstance(known, int):
                code = "INVALID_FIELD" if known == 400 else "SERVER_UNAVAILABLE"
                return web.json_response([{"errorCode": code}], status=known)
            return web.json_response({"records": [{"Profile": {"Name": known}}]})

        app = super().app()
        app.middlewares.append(answer)
        return app


@pytest.fixture(scope="package")
def org(tmp_path_factory):
    """By default calls are those of a user whom no rule names. `org.by` has the headers of others."""
    policies = [BILLING.format(name=name, customer=f"{name}/emea") for name in ("acme", "globex")]
    with deployed(tmp_path_factory.mktemp("access"), *policies, CONTACTS, sandbox=Customised()) as stack:
        stack.by = {"ann": {"Authorization": f"Bearer {stack.sandbox.add_user('ann@example.com')}"}}
        home = Home.open(stack.home)
        with Catalog.open(home.catalog_url) as catalog, StoreCluster.open(home) as cluster:
            with catalog.write() as db:
                for name, (attributes, customer) in TOKENS.items():
                    _, token = client_tokens.create_client_token(
                        db, cluster, name, attributes, customer=customer
                    )
                    stack.by[name] = {"Cpod-Token": token}
                epoch = publish_epoch(db)
            wait_for_proxies(catalog, epoch)
        yield stack
