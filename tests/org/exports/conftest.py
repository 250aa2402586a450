"""One home with two customers, a shared policy and records of each. A test that changes it takes a copy."""

import asyncio
import csv
import io
import json
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

from cpod.admin.init import init_home
from cpod.admin.policies.apply import apply_files
from cpod.catalog import records
from cpod.cli.main import app
from cpod.config import Config
from cpod.home import Home
from cpod.runtime.encrypt import RecordKey, ValueToEncrypt, encrypt_values
from cpod.runtime.manager import KeyManager
from tests.support.admin import run_admin
from tests.support.erasure import quick_keys

POLICIES = """
policy: acme
customer: acme/emea
objects:
  Bill__c: {when: {Team__c: [red]}, fields: [Card__c, Note__c]}
---
policy: globex
customer: globex
objects:
  Bill__c: {when: {Team__c: [blue]}, fields: [Card__c, Note__c]}
---
policy: staff
access: {read: [{role: hr}]}
objects:
  Bill__c: {fields: {Clerk__c: {mask: last4}}}
"""
# By name: the policy, the record, the field, the value, and the field's length.
VALUES = {
    "card1": ("acme", 1, "card__c", "4111111111111111", 255),
    "note1": ("acme", 1, "note__c", 'Zoë said "hi";\r\nbye, 東京', 20),
    "card2": ("globex", 2, "card__c", "5555555555554444", 255),
    "formula": ("acme", 3, "note__c", "=1+1", 255),
    "clerk1": ("staff", 1, "clerk__c", "clerk-secret-9876", 255),
    "unbound": ("acme", None, "card__c", "378282246310005", 255),
}


@dataclass
class ExportSite:
    """A home, the tokens of `VALUES` by name, and a folder for export files."""

    home: Home
    tokens: dict
    folder: Path = None

    def fill(self, text):
        """`{card1}` stands for a token, and `{id1}` for a record's id."""
        return text.format(**self.tokens, **{f"id{n}": f"a00{n:012}" for n in range(10)})

    def save(self, text, name="in.csv", encoding="utf-8"):
        (self.folder / name).write_bytes(self.fill(text).encode(encoding))
        return self.folder / name

    def cpod(self, *words, **env):
        arguments = [*map(str, words), "--home", str(self.home.path)]
        return CliRunner().invoke(app, arguments, env=env, catch_exceptions=False)

    def decrypt(self, source, *options, **env):
        """The report, and the rows of a CSV. Takes a file, or its text."""
        source = source if isinstance(source, Path) else self.save(source)
        self.out = self.folder / f"out-{len(list(self.folder.iterdir()))}{source.suffix}"
        self.result = self.cpod("decrypt", source, "--out", self.out, "--json", *options, **env)
        rows = self.rows(self.out.read_bytes()) if source.suffix == ".csv" else None
        return json.loads(self.result.stdout), rows

    @staticmethod
    def rows(data):
        return list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline="")))


async def encrypt_sample_values(home):
    async with KeyManager(home) as keys:
        snapshot = await keys.snapshot()
        values = {
            name: ValueToEncrypt(
                RecordKey(snapshot.by_name[policy], "bill__c", number and f"a00{number:012}"),
                f"bill__c.{field}",
                text,
                length,
            )
            for name, (policy, number, field, text, length) in VALUES.items()
        }
        await encrypt_values(keys, snapshot, list(values.values()))
        bound = [each.key.binding(each.key.record_id) for each in values.values() if each.key.record_id]
        await keys.catalog.write(records.bind_keys, bound)
    return {name: value.token for name, value in values.items()}


@pytest.fixture(scope="session")
def template_site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decrypt")
    init_home(folder / "home", Config(upstream="https://127.0.0.1:1"))
    home = Home.open(folder / "home")
    (folder / "policies.yaml").write_text(POLICIES)
    with quick_keys():
        run_admin(home, apply_files, [folder / "policies.yaml"])
    return ExportSite(home, asyncio.run(encrypt_sample_values(home)))


@pytest.fixture
def site(template_site, tmp_path):
    shutil.copytree(template_site.home.path, tmp_path / "home")
    (tmp_path / "files").mkdir()
    return replace(template_site, home=Home.open(tmp_path / "home"), folder=tmp_path / "files")
