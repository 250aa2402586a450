"""A custodian with an HSM, from `init` to the auditor's verdict."""

import json
import os
import re
import resource
import subprocess
import sys
from contextlib import ExitStack

import pytest
from typer.testing import CliRunner

from cpod.proof.limit_sentences import SENTENCES
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore.cli import app
from cpod_keystore.data_dir import DataDir
from cpod_keystore.protocol.introductions import fingerprint
from tests.support.stack import deployed
from tests.support.stores import custodians, reserved_address

POLICY = """
policy: cards
key: {fragments: {k: 2, n: 2}}
objects: {Billing__c: {fields: [CardNumber__c]}}
"""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("hsm"), lease_seconds=2) as running:
        yield running


def keystore(*arguments, pin=None):
    return CliRunner().invoke(app, list(map(str, arguments)), env={"CPOD_KEYSTORE_PIN": pin})


def init(stack, folder, *options, pin, address="127.0.0.1:7443"):
    invitation, file = DeploymentIdentity(stack.home).invite("proxy"), folder.with_suffix(".json")
    file.write_text(invitation.to_json())
    place = ("--name", "vault", "--zone", "eu", "--address", address)
    return keystore("init", folder, file, *place, "--fingerprint", fingerprint(invitation), *options, pin=pin)


def test_init_names_what_is_wrong_and_leaves_the_folder_empty(stack, hsm, tmp_path):
    folder = tmp_path / "vault"
    module, label = ("--pkcs11-module", hsm.module), ("--pkcs11-token", hsm.label)
    for options in (module, label, (*module, *label, "--key-file", tmp_path / "key")):
        assert init(stack, folder, *options, pin=hsm.pin).exit_code == 2
    for options, pin, cause in (
        ((*module, *label), None, "set CPOD_KEYSTORE_PIN"),
        ((*module, *label), "wrong-pin", "refused the PIN"),
        ((*module, *label), "p" * 256, "1 to 255"),
        ((*module, "--pkcs11-token", "other"), hsm.pin, "token other is absent"),
        ((*module, "--pkcs11-token", "a\nb"), hsm.pin, "printable"),
        (("--pkcs11-module", hsm.config, *label), hsm.pin, "cannot be started"),
    ):
        assert cause in str(init(stack, folder, *options, pin=pin).exception)
        assert not list(folder.glob("*"))


def test_a_policy_in_mixed_media_from_placing_to_proof(stack, hsm, tmp_path):
    folder, options = tmp_path / "vault", ("--pkcs11-module", hsm.module, "--pkcs11-token", hsm.label)
    with ExitStack() as cleanup:
        address = cleanup.enter_context(reserved_address())
        assert init(stack, folder, *options, pin=hsm.pin, address=address).exit_code == 0
        shown = json.loads(keystore("show", folder, "--json").output)
        assert (shown["medium"], shown["token"]) == ("pkcs11", hsm.label)
        command = [sys.executable, "-m", "cpod_keystore", "serve", folder]
        env = os.environ | {"CPOD_KEYSTORE_PIN": hsm.pin}
        server = cleanup.enter_context(subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True))
        cleanup.callback(server.kill)
        cleanup.enter_context(custodians(tmp_path, stack.home, 1))
        assert "listening" in server.stdout.readline()
        if sys.platform == "linux":
            assert resource.prlimit(server.pid, resource.RLIMIT_CORE) == (0, 0)
        DeploymentIdentity(stack.home).add_store(DataDir(folder).card)

        stack.apply(POLICY)
        stack.cpod("trust", "--out", tmp_path / "trust.json")
        record = stack.create("Billing__c", Name="Ann", CardNumber__c="4111111111111111")
        path = f"sobjects/Billing__c/{record}"
        assert stack.call("GET", path).json()["CardNumber__c"] == "4111111111111111"
        assert len(hsm.keys()) == 1
        stack.cpod("revoke", "cards", "--now", "--yes")
        assert stack.call("GET", path).json()["CardNumber__c"] is None
        assert hsm.keys() == []
        stack.cpod("proof", "cards", "--out", tmp_path / "out")

    said = stack.cpod("verify", tmp_path / "out/proof.json", "--trust", tmp_path / "trust.json").stdout
    for name in ("files", "tokens"):
        assert re.sub(r"\s", "", SENTENCES[name]) in re.sub(r"\s", "", said)
    assert "PKCS#11 tokens, and 1 by overwriting" in (tmp_path / "out/proof.html").read_text()
