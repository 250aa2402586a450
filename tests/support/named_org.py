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
def deployed_by_name(folder, *policies):
    config = Config(upstream=f"https://{MY_DOMAIN}")
    issuer = Home(folder / "issuer", config)
    issuer.path.mkdir()
    tls.create_local_ca(issuer)
    sandbox = Sandbox(record=True)
    sandbox.my_domain = MY_DOMAIN
    with sandbox.running(ssl_context=tls.tunnel_context(issuer, config.hosts)) as url:
        settings = {
            "upstream_ca": str(issuer.ca_file),
            "connect_to": dict.fromkeys(config.hosts, url.removeprefix("https://")),
        }
        with deployed(folder, *policies, upstream_url=config.upstream, sandbox=sandbox, **settings) as stack:
            yield stack


def proxy_url(stack):
    return stack.proxy.url.replace("https:", "http:")


def environment(**variables):
    """For a client process that inherits no proxy or trust settings."""
    return {"PATH": os.environ["PATH"], **variables}
