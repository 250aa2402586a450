"""Two sandboxes with the same records: clients reach one directly, and the other through `cpod run`.

Both bear Salesforce's host names, which some clients insist on. A company proxy on loopback leads those names
to the sandbox and refuses every other, and the files in `loopback/` stop a client that ignores its proxy.
"""

import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import requests

from cpod.sandbox.oauth import CLIENT_ID, CLIENT_SECRET
from tests.support.company_proxy import company_proxy
from tests.support.named_org import MY_DOMAIN, deployed_before, environment, named_sandbox, proxy_url
from tests.support.stack import DATA
from tests.system.clients.people import MANY, MARK, POLICY, contact

HERE = Path(__file__).parent
INSTANCE = f"https://{MY_DOMAIN}"
_ID = re.compile(r"\b\w{3}Sb0\w{9}(?:[A-Z0-5]{3})?\b")
_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[.\d]*(?:Z|\+00:?00)?")
_SECONDS = 150


def comparable(text):
    """The text without what differs between two orgs: times are blanked, and ids numbered as they appear."""
    numbers = {}
    return _ID.sub(
        lambda found: f"{found[0][:3]}#{numbers.setdefault(found[0], len(numbers))}", _TIME.sub("TIME", text)
    )


def assert_alike(through_cpod, direct):
    # Line by line, as pytest takes minutes to show how two long texts differ.
    ours, theirs = (comparable(text).splitlines() for text in (through_cpod, direct))
    for line, expected in zip(ours, theirs, strict=False):
        assert line == expected
    assert len(ours) == len(theirs)


class Org:
    """A sandbox as its clients see it. They have `folder` as their home and working directory."""

    def __init__(self, folder, sandbox, proxy, ca_file):
        self.folder = folder / "client"
        self.folder.mkdir()
        self.sandbox = sandbox
        self.proxy = proxy
        self.ca_file = str(ca_file)
        self.variables = environment(
            HOME=str(self.folder),
            LANG="C.UTF-8",
            https_proxy=proxy.url,
            PYTHONPATH=str(HERE / "loopback"),
            NODE_OPTIONS=f'--require "{HERE / "loopback/preload.cjs"}"',
        )

    def run(self, command, variables):
        trust = dict.fromkeys(("REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"), self.ca_file)
        return subprocess.run(
            command,
            env=self.variables | trust | variables,
            cwd=self.folder,
            input="",
            capture_output=True,
            text=True,
            timeout=_SECONDS,
        )

    def call(self, method, path, **options):
        """A REST call of the test's own, by the way that the clients take."""
        return self._request(method, f"{DATA}/{path}", *self._way_in(), **options).json()

    def query(self, soql):
        page = self.call("GET", "query", params={"q": soql})
        records = page["records"]
        while not page["done"]:
            page = self.call("GET", page["nextRecordsUrl"].removeprefix(f"{DATA}/"))
            records += page["records"]
        return records

    def create(self, name, records):
        typed = [{"attributes": {"type": name}, **record} for record in records]
        return [
            saved["id"]
            for start in range(0, len(typed), 200)
            for saved in self.call("POST", "composite/sobjects", json={"records": typed[start : start + 200]})
        ]

    def authorize(self):
        """Tokens from the web server flow, whose browser step never goes through cpod."""
        past_cpod = self.proxy.url, self.ca_file
        client = {"client_id": CLIENT_ID, "redirect_uri": "http://localhost/callback"}
        redirect = self._request("GET", "/services/oauth2/authorize", *past_cpod, params=client)
        form = client | parse_qs(urlsplit(redirect.headers["Location"]).query)
        form |= {"grant_type": "authorization_code", "client_secret": CLIENT_SECRET}
        return self._request("POST", "/services/oauth2/token", *past_cpod, data=form).json()

    def _way_in(self):
        return self.proxy.url, self.ca_file

    def _request(self, method, path, proxy, ca_file, **options):
        with requests.Session() as session:
            session.trust_env, session.proxies, session.verify = False, {"https": proxy}, ca_file
            session.headers["Authorization"] = f"Bearer {self.sandbox.token}"
            reply = session.request(method, INSTANCE + path, allow_redirects=False, timeout=60, **options)
        assert reply.ok, reply.text
        return reply


class ProtectedOrg(Org):
    """An org whose clients are started by `cpod run`."""

    def __init__(self, folder, stack, proxy, ca_file):
        super().__init__(folder, stack.sandbox, proxy, ca_file)
        self.stack = stack

    def run(self, command, variables):
        options = {"env": self.variables | variables, "cwd": self.folder, "timeout": _SECONDS}
        done = self.stack.cpod("run", "--", *command, check=False, **options)
        assert "came through cpod" not in done.stderr
        return done

    def _way_in(self):
        return proxy_url(self.stack), self.stack.ca


class Pair:
    """Does everything to both orgs. What it returns is the protected one's."""

    def __init__(self, protected, plain):
        self.protected, self.plain = self.both = protected, plain

    def write(self, name, text):
        for org in self.both:
            (org.folder / name).write_text(text)

    def run(self, command, variables, exit_code=0):
        """Runs a command for both orgs at once, and returns what it printed with cpod and without.

        An argument or a variable may be a function of the org.
        """

        def run_for(org):
            def resolved(value):
                return value(org) if callable(value) else value

            return org.run(
                list(map(resolved, command)), {name: resolved(variables[name]) for name in variables}
            )

        with ThreadPoolExecutor(1) as pool:
            direct = pool.submit(run_for, self.plain)
            runs = run_for(self.protected), direct.result()
        for way, done in zip(("directly", "through cpod"), reversed(runs), strict=True):
            assert done.returncode == exit_code, f"{way}: {done.stdout[-3000:]}{done.stderr[-3000:]}"
        # Clients hide some failures, but cpod logs each refusal.
        assert "CPOD_" not in runs[0].stderr
        return [done.stdout for done in runs]

    def same_file(self, name):
        texts = [(org.folder / name).read_text() for org in self.both]
        assert_alike(*texts)
        return texts[0]

    def same_records(self, soql):
        found = [org.query(soql) for org in self.both]
        assert_alike(*(json.dumps(records, indent=0) for records in found))
        return found[0]

    def assert_nothing_escaped(self):
        """Since the last call no protected value went upstream, and no client asked for another host."""
        assert self.protected.stack.places_holding(MARK) == []
        for org in self.both:
            assert set(org.proxy.asked) <= set(org.proxy.ports)
            org.sandbox.requests.clear()
            org.proxy.asked.clear()


@contextmanager
def paired_orgs(folder):
    """Yields a Pair. Each org has MANY contacts: three of the account Initech, and the rest of Acme."""
    with ExitStack() as cleanup:

        def start(name):
            (folder / name).mkdir()
            _, port, issuer = named = cleanup.enter_context(named_sandbox(folder / name))
            ports = {f"{host}:443": port for host in issuer.config.hosts}
            return named, cleanup.enter_context(company_proxy(ports)), issuer.ca_file

        named, *way_in = start("protected")
        stack = cleanup.enter_context(deployed_before(named, folder / "protected", POLICY))
        protected = ProtectedOrg(folder / "protected", stack, *way_in)
        (sandbox, _, _), *way_in = start("plain")
        pair = Pair(protected, Org(folder / "plain", sandbox, *way_in))
        for org in pair.both:
            acme, initech = org.create("Account", [{"Name": "Acme"}, {"Name": "Initech"}])
            assert all(org.create("Contact", [contact(n, initech if n < 3 else acme) for n in range(MANY)]))
        # Without cpod the mark does show, so its absence means something.
        assert any(MARK.encode() in seen.body for seen in sandbox.requests)
        yield pair
