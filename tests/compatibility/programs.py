"""The `cpod` and `cpod-keystore` commands, run as a user runs them. Nothing here looks inside cpod."""

import json
import os
import re
import socket
import ssl
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile

import requests
import yaml
from requests.adapters import HTTPAdapter

from tests.support.forked import Forked, become_keystore

DATA = "/services/data/v59.0"
ACCESS_TOKEN = "sandbox-token"
PASSPHRASE = "correct horse battery staple"  # Of every operator and store in these tests.
_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME, for which `ssl` has no name.


def start_current(program, arguments, **streams_and_place):
    """Starts a program of this checkout."""
    become = become_keystore if program == "cpod-keystore" else None
    return Forked(arguments, become=become, **streams_and_place)


def start_installed(folder):
    """A function like `start_current`, for the programs in `folder`."""
    return lambda program, arguments, **options: subprocess.Popen([folder / program, *arguments], **options)


class Shell:
    """Runs one version of the programs in `folder`, whose subfolder `home` is the home."""

    def __init__(self, folder, start=start_current):
        self.folder = folder
        self.home = folder / "home"
        self._start = start
        self._env = {name: value for name, value in os.environ.items() if not name.startswith("CPOD_")} | {
            "CPOD_HOME": "home",
            "CPOD_SF_ACCESS_TOKEN": ACCESS_TOKEN,
            "CPOD_PASSPHRASE": PASSPHRASE,
            "CPOD_NEW_PASSPHRASE": PASSPHRASE,
            "CPOD_KEYSTORE_PASSPHRASE": PASSPHRASE,
        }

    def run(self, command, *more, input="", code=0, **variables):
        """Runs the words of `command`, then `more`. Unless `code` is None, it must be the exit code."""
        with TemporaryFile("w+") as stdin, TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
            stdin.write(input)
            stdin.seek(0)
            process = self._launch(command, more, variables, stdin=stdin, stdout=stdout, stderr=stderr)
            try:
                returncode = process.wait(120)
            finally:
                if process.poll() is None:
                    process.kill()
            stdout.seek(0)
            stderr.seek(0)
            done = subprocess.CompletedProcess(command, returncode, stdout.read(), stderr.read())
        assert code in (None, returncode), f"{command} exited with {returncode}:\n{done.stdout}{done.stderr}"
        return done

    def json(self, command, *more, **options):
        return json.loads(self.run(command, *more, "--json", **options).stdout)

    def configure(self, **settings):
        file = self.home / "cpod.yaml"
        file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | settings))

    def apply(self, policies, **options):
        (self.folder / "policies.yaml").write_text(policies)
        return self.run("cpod policy apply policies.yaml", **options)

    def approve(self, *operators, request=None):
        """Has each operator sign a request: by default, the one that is listed last."""
        request = request or self.json("cpod approve")["requests"][-1]["id"]
        for name in operators:
            self.run(f"cpod approve {request} --yes --operator {name}")

    @contextmanager
    def server(self, command, *more):
        """Runs a program that serves until it is stopped, and yields the first line that it prints."""
        reading, writing = os.pipe()
        with os.fdopen(reading) as output, TemporaryFile("a+") as log:
            with Path(os.devnull).open() as nothing, os.fdopen(writing, "w") as stdout:
                process = self._launch(command, more, {}, stdin=nothing, stdout=stdout, stderr=log)
            try:
                line = output.readline()
                log.seek(0)
                assert line, f"{command} did not start:\n{log.read()}"
                yield line
            finally:
                process.terminate()
                process.wait(60)

    @contextmanager
    def proxy(self, *arguments):
        """Runs `cpod serve`, and yields a client that trusts the CA which the home had beforehand."""
        ca = (self.home / "tls" / "ca.pem").read_text()
        with self.server("cpod serve --port 0", *arguments) as line:
            client = Client(re.search(r"(?<= at )https://localhost:\d+", line)[0], ca)
            with client.session:
                yield client

    def _launch(self, command, more, variables, **streams):
        program, *arguments = [*command.split(), *map(str, more)]
        return self._start(program, arguments, env=self._env | variables, cwd=self.folder, **streams)


class Client:
    """A REST client of a proxy or of a sandbox."""

    def __init__(self, url, ca=None):
        self.url = url
        self.session = requests.Session()
        self.session.trust_env = False
        self.session.headers["Authorization"] = f"Bearer {ACCESS_TOKEN}"
        if ca:
            self.session.mount("https://", _IgnoringDates(ca))

    def call(self, method, path, *, client_token=None, headers=None, **options):
        """A path without a leading slash starts at the API version."""
        url = self.url + (path if path.startswith("/") else f"{DATA}/{path}")
        headers = {"Cpod-Token": client_token, **(headers or {})}
        return self.session.request(method, url, headers=headers, timeout=60, **options)

    def expect(self, status, method, path, **options):
        reply = self.call(method, path, **options)
        assert reply.status_code == status, f"{method} {path}: {reply.status_code} {reply.text}"
        return reply

    def create(self, object_name, values, **options):
        """Returns the record: its object, its id and the values given."""
        reply = self.expect(201, "POST", f"sobjects/{object_name}", json=values, **options)
        return {"object": object_name, "id": reply.json()["id"], "values": values}

    def read(self, record, **options):
        """What the fields in a record's `values` read as."""
        found = self.expect(200, "GET", path_of(record), **options).json()
        return {field: found[field] for field in record["values"]}

    def update(self, record, values, **options):
        self.expect(204, "PATCH", path_of(record), json=values, **options)

    def query(self, soql, **options):
        return self.expect(200, "GET", "query", params={"q": soql}, **options).json()["records"]

    def run_bulk_insert(self, object_name, rows):
        """Uploads CSV text and closes the job, but does not poll it. Returns the job's id."""
        job = self.expect(200, "POST", "jobs/ingest", json={"object": object_name, "operation": "insert"})
        path = f"jobs/ingest/{job.json()['id']}"
        self.expect(201, "PUT", f"{path}/batches", data=rows.encode(), headers={"Content-Type": "text/csv"})
        self.expect(200, "PATCH", path, json={"state": "UploadComplete"})
        return job.json()["id"]


class _IgnoringDates(HTTPAdapter):
    """Checks a certificate's issuer and name but not its dates, since a frozen CA expires."""

    def __init__(self, ca):
        self._context = ssl.create_default_context(cadata=ca)
        self._context.verify_flags |= _NO_CHECK_TIME
        super().__init__()

    def init_poolmanager(self, *arguments, **options):
        super().init_poolmanager(*arguments, ssl_context=self._context, **options)

    def cert_verify(self, *_):
        """Adds no public authorities to the context."""


def path_of(record):
    return f"sobjects/{record['object']}/{record['id']}"


def error_of(reply):
    return reply.status_code, reply.json()[0]["errorCode"]


@contextmanager
def reserved_ports(count):
    """Loopback ports that are bound but not listening: a server can take one, and nobody else is given it."""
    with ExitStack() as cleanup:
        sockets = [cleanup.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            each.bind(("127.0.0.1", 0))
        yield [each.getsockname()[1] for each in sockets]


class Custodians:
    """Three stores that `shell` runs, each in the folder of its name. Use it as a context manager."""

    NAMES = ("custodian-1", "custodian-2", "custodian-3")

    def __init__(self, shell, fingerprints=()):
        self.shell = shell
        self.fingerprints = dict(fingerprints)
        self._cleanup = ExitStack()
        ports = self._cleanup.enter_context(reserved_ports(len(self.NAMES)))
        self.ports = dict(zip(self.NAMES, ports, strict=True))
        self._running = {name: self._cleanup.enter_context(ExitStack()) for name in self.NAMES}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def create(self, administrator):
        """Makes the stores for the deployment whose commands the shell `administrator` runs."""
        told = administrator.json("cpod store invite --out invitation.json")["fingerprint"]
        for name in self.NAMES:
            options = f"--name {name} --zone {name} --address {self._address(name)} --fingerprint {told}"
            made = self.shell.run(f"cpod-keystore init {name} invitation.json {options}")
            self.fingerprints[name] = re.search(r"Fingerprint: (\S+)", made.stdout)[1]

    def start(self, name, shell=None):
        serving = (shell or self.shell).server(f"cpod-keystore serve {name} --listen {self._address(name)}")
        self._running[name].enter_context(serving)

    def stop(self, name):
        self._running[name].close()

    def start_and_add(self, administrator):
        """Starts the stores, and tells the deployment where each is."""
        for name in self.NAMES:
            self.start(name)
            told = self.fingerprints[name]
            address = self._address(name)
            administrator.run(f"cpod store add {name}/card.json --fingerprint {told} --address {address}")

    def fragment_file(self, name, key_id):
        return self.shell.folder / name / "store" / "keys" / f"{key_id}.fragment"

    def _address(self, name):
        return f"127.0.0.1:{self.ports[name]}"
