import re
import shlex

from benchmarks import migrate
from cpod.sandbox import Sandbox
from tests.support.paths import DOCS
from tests.support.stack import Stack, deployed


def test_live_writes_survive_a_kill_a_resume_and_a_release(tmp_path):
    with deployed(tmp_path, migrate.POLICY, lease_seconds=2) as stack:
        assert migrate.measure(stack, records=60, batch_size=20)["writes"] > 0


def test_the_commands_of_the_migration_guide(tmp_path, cpod, monkeypatch):
    guide = (DOCS / "guides/migrate.md").read_text()
    commands = "".join(re.findall(r"```sh\n(.*?)```", guide, re.DOTALL)).splitlines()
    monkeypatch.chdir(tmp_path)
    sandbox = Sandbox()
    with sandbox.running() as url:
        stack = Stack(tmp_path, sandbox, url)
        stack.create("Contact", direct=True, LastName="Example", Email="ann@example.com")
        for command in commands:
            done = cpod(stack.home, *shlex.split(command.replace("$UPSTREAM", url), comments=True)[1:])
            assert done.code == 0, (command, done.said)
            if command.startswith("cpod init"):
                stack.configure(lease_seconds=2)
    assert sandbox.rows("Contact")[0]["Email"].startswith("cpod0")
    assert "cpod/migration/v1" in (tmp_path / "certificate" / "proof.json").read_text()
    assert (tmp_path / "certificate" / "proof.pdf").exists()
