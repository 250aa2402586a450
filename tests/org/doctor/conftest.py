import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
from typer.testing import CliRunner

from cpod.admin.init import init_home
from cpod.admin.policies.apply import apply_files
from cpod.cli.main import app
from cpod.config import Config
from cpod.home import Home
from cpod.sandbox import Sandbox
from tests.support.admin import run_admin
from tests.support.erasure import quick_keys

BILLING = "policy: billing\nobjects: {Billing__c: {fields: {CardNumber__c: {}, CVV__c: {forbid: true}}}}\n"


@dataclass
class Site:
    path: Path
    sandbox: Sandbox

    @property
    def home(self):
        return Home.open(self.path)

    def configure(self, **settings):
        config = Config.model_validate(self.home.config.model_dump(exclude_none=True) | settings)
        (self.path / "cpod.yaml").write_text(config.to_yaml())

    def write(self, text):
        file = self.path.parent / "draft.yaml"
        file.write_text(text)
        return file

    def cpod(self, *arguments, **options):
        return CliRunner().invoke(app, [*map(str, arguments), "--home", str(self.path)], **options)


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doctor")
    home = init_home(folder / "home", Config(upstream="http://127.0.0.1"))
    (folder / "billing.yaml").write_text(BILLING)
    with quick_keys():
        run_admin(home, apply_files, [folder / "billing.yaml"])
    return home.path


@pytest.fixture
def site(template, tmp_path):
    """A home of its own with the billing policy, and a fresh sandbox."""
    sandbox = Sandbox(record=True)
    with sandbox.running() as url:
        site = Site(shutil.copytree(template, tmp_path / "home"), sandbox)
        site.configure(upstream=url)
        yield site
