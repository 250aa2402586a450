"""A deployment whose upstream bears Salesforce's names, all mapped to a sandbox on loopback."""

import os
from contextlib import contextmanager

from cpod import tls
from cpod.config import Config
from cpod.home import Home
from cpod.sandbox import Sandbox
from tests.support.stack import deployed

MY_DOMAIN = "acme.my.salesforce.com"


@contextmanager
def named_sandbox(folder):
    """Yields a sandbox that answers as Salesforce's hosts, its port, and the home whose CA vouches for it."""
    issuer = Home(folder / "issuer", Config(upstream=f"https://{MY_DOMAIN}"))
    issuer.path.mkdir()
    tls.create_local_ca(issuer)
    sandbox = Sandbox(record=True)
    sandbox.my_domain = MY_DOMAIN
    with sandbox.running(ssl_context=tls.tunnel_context(issuer, issuer.config.hosts)) as url:
        yield sandbox, int(url.rpartition(":")[2]), issuer


@contextmanager
def deployed_before(named, folder, *policies):
    """Yields a Stack in front of what `named_sandbox` gave."""
    sandbox, port, issuer = named
    settings = {
        "upstream_url": issuer.config.upstream,
        "upstream_ca": str(issuer.ca_file),
        "connect_to": dict.fromkeys(issuer.config.hosts, f"127.0.0.1:{port}"),
    }
    with deployed(folder, *policies, sandbox=sandbox, **settings) as stack:
        yield stack


@contextmanager
def deployed_by_name(folder, *policies):
    with named_sandbox(folder) as named, deployed_before(named, folder, *policies) as stack:
        yield stack


def proxy_url(stack):
    return stack.proxy.url.replace("https:", "http:")


def environment(**variables):
    """For a client process that inherits no proxy or trust settings."""
    return {"PATH": os.environ["PATH"], **variables}
