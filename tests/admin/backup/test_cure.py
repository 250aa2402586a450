"""The commands that a default home's warning names, run as it names them."""

import os
import re
import shutil

from tests.support.key_services import openbao
from tests.support.object_store import s3_bucket
from tests.support.stack import deployed

POLICY = "policy: people\nkey: {fragments: {k: 2, n: 3}}\nobjects: {Contact: {fields: [Email]}}\n"


def test_the_named_commands_let_a_default_home_survive_its_disk(tmp_path, monkeypatch):
    with openbao(tmp_path) as bao, s3_bucket() as env:
        for name, value in (env | bao.env).items():
            monkeypatch.setenv(name, value)
        with deployed(tmp_path, POLICY, catalog="sqlite:///catalog.db", lease_seconds=1) as stack:
            ann = stack.create("Contact", LastName="X", Email="ann@example.com")
            (warning,) = re.findall(r"Losing this disk.*", stack.cpod("status").stdout)
            words = {"SERVICE": bao.spec, "URL": "s3://backups/cure"}
            told = "".join(
                stack.cpod(*(words.get(word, word) for word in command.split())).stdout
                for command in re.findall(r"`cpod (.*?)`", warning)
            )
            assert "Losing this disk" not in stack.cpod("status").stdout
            stack.stop(kill=True)
            shutil.rmtree(stack.home)

            key = re.search(r"AGE-SECRET-KEY-\w+", told)[0]
            stack.cpod("restore", words["URL"], "--yes", env=os.environ | {"CPOD_HOME_RECOVERY_KEY": key})
            stack.start()
            assert stack.read("Contact", ann)["Email"] == "ann@example.com"
