"""Working copies of the frozen deployments, each with a sandbox that stores what its org stored."""

import json
import tarfile
from contextlib import contextmanager
from pathlib import Path

from cpod.sandbox import Sandbox
from tests.compatibility.programs import Client, Shell, start_current

V1 = Path(__file__).with_name("v1")


def read_json(file):
    return json.loads(file.read_text(encoding="utf-8"))


class FrozenCopy(Shell):
    """A shell in a copy of a frozen deployment.

    `records` has each record's object, id and clear values, by a label. `facts` has the rest of what the
    deployment's users knew, such as client tokens and salts. `org` is a client that goes round the proxy.
    """

    def __init__(self, source, folder, start, sandbox, org):
        super().__init__(folder, start)
        self.source = source
        self.sandbox = sandbox
        self.org = org
        self.facts = read_json(source / "facts.json")
        self.records = self.facts["records"]


@contextmanager
def copy_of(source, folder, start=start_current):
    with tarfile.open(source / "files.tar.gz") as archive:
        _extract(archive, folder)
    stored = read_json(source / "org.json")
    sandbox = Sandbox(stored["org_id"], record=True)
    sandbox.restore({name: tuple(rows) for name, rows in stored["rows"].items()})
    with sandbox.running() as url:
        org = Client(url)
        with org.session:
            if job := stored.get("bulk_job"):
                job_id = org.run_bulk_insert(job["object"], job["upload"])
                assert job_id == job["id"], "The sandbox must give its first job the id that the home knows."
            copy = FrozenCopy(source, folder, start, sandbox, org)
            copy.configure(upstream=url)
            yield copy


def _extract(archive, folder):
    """Keeps the modes, which the extraction filters of `tarfile` change from one Python to the next."""
    for member in archive:
        path = folder / member.name
        if member.isdir():
            path.mkdir()
        else:
            path.write_bytes(archive.extractfile(member).read())
        path.chmod(member.mode)
