"""Runs the commands of docs/guides/production.md, each in the folder of whoever the page says types it."""

import json
import os
import re
import shlex
import shutil
import time
from contextlib import ExitStack

import pytest

from cpod.sandbox import Sandbox
from tests.support.forked import Forked, become_keystore
from tests.support.key_services import openbao
from tests.support.object_store import s3_bucket
from tests.support.operators import PASSPHRASE
from tests.support.paths import DOCS
from tests.support.postgres import shared_server
from tests.support.stack import Stack
from tests.support.stores import reserved_address

PAGE = (DOCS / "guides/production.md").read_text()
WITH_CUSTODIANS, WITHOUT_CUSTODIANS = PAGE.split("\n## Without custodians\n")
POLICY = re.search(r"^```yaml\n(.*?)^```$", PAGE, re.M | re.S)[1]
CUSTODIANS = ("legal", "audit", "security")
CARD = "4111111111111111"


def commands_in(text):
    """Yields who types each command, by the last word of the comment above it, and the command."""
    for block in re.findall(r"^```sh\n(.*?)^```$", text, re.M | re.S):
        for line in block.replace("\\\n", "").splitlines():
            if line.startswith("#"):
                who = line.split(",")[0].split()[-1]
            else:
                yield who, line


def section(page, heading):
    return (DOCS / "guides" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


class People:
    """A folder and a home for each person. They pass each other files, and answer what a command asks."""

    def __init__(self, folder, cleanup):
        self.folder, self.cleanup, self.sandbox = folder, cleanup, Sandbox()
        self.upstream = cleanup.enter_context(self.sandbox.running())
        self.real_names = {"https://example.my.salesforce.com": self.upstream}
        self.env = os.environ | cleanup.enter_context(s3_bucket("example-backups"))
        self.env |= dict.fromkeys(
            ("CPOD_KEYSTORE_PASSPHRASE", "CPOD_NEW_PASSPHRASE", "CPOD_PASSPHRASE"), PASSPHRASE
        )
        self.sent, self.proxies = {}, {}  # By name, each file's path and fingerprint. By person, a `Stack`.
        (self.desk("administrator") / "billing.yaml").write_text(POLICY)

    def desk(self, who):
        (self.folder / who).mkdir(exist_ok=True)
        return self.folder / who

    def type(self, who, line, code=0):
        program, *words = (self.real_names.get(word, word) for word in shlex.split(line))
        if words == ["serve"]:
            return self._serve(who)
        desk, answers = self.desk(who), ""
        for word in (word for word in words if word in self.sent and "--out" not in words):
            shutil.copy(self.sent[word][0], desk / word)
            answers += self.sent[word][1] + "\n"
        (desk / "typed").write_text(answers)
        env = self.env | {"CPOD_HOME": str(desk / "home")}
        with (desk / "typed").open() as typed, (desk / "said").open("w") as said:
            become = become_keystore if program == "cpod-keystore" else None
            process = Forked(words, typed, said, said, env, desk, become)
        if "--serve" in words:
            self.cleanup.callback(process.wait, 30)
            self.cleanup.callback(process.kill)
            deadline = time.monotonic() + 120
            while "is listening" not in (desk / "said").read_text():
                assert process.poll() is None and time.monotonic() < deadline, (desk / "said").read_text()
                time.sleep(0.05)
        else:
            assert process.wait(120) == code, f"{line}\n{(desk / 'said').read_text()}"
        said = (desk / "said").read_text()
        print(f"{who}$ {line}\n{said}")
        self._pass_on(who, said)
        return said

    def _pass_on(self, who, said):
        if told := re.search(r"Fingerprint: (\S+)", said):
            file = re.search(r"store/card\.json|\w+\.card|invitation\.json", said)[0]
            self.sent[f"{who}.json" if who in CUSTODIANS else file] = (self.desk(who) / file, told[1])
        if key := re.search(r"AGE-SECRET-KEY-\w+", said):
            self.env["CPOD_HOME_RECOVERY_KEY"] = key[0]

    def _serve(self, who):
        self.proxies[who] = Stack(self.desk(who), self.sandbox, self.upstream)
        self.cleanup.callback(self.proxies[who].stop)
        with pytest.MonkeyPatch.context() as patch:
            for name, value in self.env.items():
                patch.setenv(name, value)
            self.proxies[who].start()

    def follow(self, text):
        """Types a page's commands, and returns how many there were."""
        commands = list(commands_in(text))
        for who, line in commands:
            self.type(who, line)
        return len(commands)

    def lose_the_host(self):
        """Deletes the administrator's home, and does on the spare machine what was rehearsed there."""
        self.proxies["administrator"].stop(kill=True)
        shutil.rmtree(self.desk("administrator") / "home")
        assert not (self.desk("machine") / "home").exists()
        rehearsed = next(line for _, line in commands_in(PAGE) if "--dry-run" in line)
        self.type("machine", rehearsed.replace("--dry-run", "--yes"))
        self.type("machine", "cpod serve")

    def write_card(self):
        record = self.proxies["administrator"].create("Billing__c", CardNumber__c=CARD)
        assert CARD not in json.dumps(self.sandbox.rows("Billing__c"), default=str)
        return record

    def read_card(self, who, record):
        return self.proxies[who].read("Billing__c", record)["CardNumber__c"]


@pytest.fixture
def people(tmp_path):
    with ExitStack() as cleanup:
        yield People(tmp_path, cleanup)


def test_with_custodians_a_second_machine_joins_and_a_lost_host_comes_back(people):
    for name in CUSTODIANS:
        people.real_names[f"{name}.example.com:7443"] = people.cleanup.enter_context(reserved_address())
    assert f"| {people.follow(WITH_CUSTODIANS)}, everyone's counted |" in PAGE
    record = people.write_card()
    people.type("administrator", "cpod backup")
    status = json.loads(people.type("administrator", "cpod status --json"))
    assert (status["disk_loss"], status["requests"]) == (None, [])
    assert status["policies"][0]["fragments"]["stores"] == dict.fromkeys(CUSTODIANS, "held")

    add_a_second_machine(people)
    assert [people.read_card(who, record) for who in ("administrator", "second")] == [CARD, CARD]
    people.proxies["second"].stop()

    people.lose_the_host()
    assert people.read_card("machine", record) == CARD
    assert "0 of 2 approvals" in people.type("machine", "cpod revoke billing --now --yes", code=1)


def add_a_second_machine(people):
    """Follows the pages on scaling and on custodians. The two homes share a SQLite file as their database."""
    first, second = (people.desk(who) / "home" for who in ("administrator", "second"))
    second.mkdir(mode=0o700)
    for cell in re.findall(r"^\| (`.*?) \|", section("scaling.md", "A second machine"), re.M):
        name, *left_out = re.findall(r"`(.*?)`", cell)
        if (first / name).is_dir():
            shutil.copytree(first / name, second / name, ignore=shutil.ignore_patterns(*left_out))
        elif (first / name).exists():
            shutil.copy(first / name, second / name)
    Stack(people.desk("second"), None, None).configure(
        catalog=f"sqlite:///{first}/catalog.db", upkeep_seconds=0
    )
    (_, invite), (_, enrol) = commands_in(section("custodians.md", "Another machine"))

    people.type("administrator", invite)  # As on a machine that has a copy of the first one's key.
    refusal = people.type("legal", enrol, code=1)
    assert "store-client.pem" in refusal and "expel" not in refusal

    people.type("second", invite)
    for name in CUSTODIANS:
        people.type(name, enrol)
    people.type("second", "cpod serve")


def test_without_custodians_a_lost_host_loses_no_value(people, tmp_path):
    service = people.cleanup.enter_context(openbao(tmp_path))
    people.env |= service.env
    people.real_names |= {
        "transit:https://bao.example.com:8200/transit": service.spec,
        "postgresql://cpod@db.example.com/cpod?sslmode=verify-full": shared_server().database(),
    }
    assert f"(#without-custodians) | {people.follow(WITHOUT_CUSTODIANS)} |" in PAGE
    assert json.loads(people.type("administrator", "cpod status --json"))["disk_loss"] is None
    record = people.write_card()  # After the backup.
    people.lose_the_host()
    assert people.read_card("machine", record) == CARD
