"""A home whose embedded stores use key services, from the commands to the auditor's verdict."""

import json
import shutil

import pytest
from typer.testing import CliRunner

from cpod.admin.init import init_home
from cpod.config import Config
from cpod.errors import CpodError
from cpod.proof.formats import Trust
from cpod.proof.verifier import verify
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore.cli import app
from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol.introductions import fingerprint
from tests.support.stack import deployed

POLICY = """
policy: cards
key: {fragments: {k: 2, n: 3}}
objects: {Billing__c: {fields: [CardNumber__c]}}
"""


def test_a_home_moves_to_mixed_services_and_proves_a_revocation_from_old_folders(bao, kms, tmp_path):
    with deployed(tmp_path, POLICY, lease_seconds=2) as stack:
        record = stack.create("Billing__c", Name="Ann", CardNumber__c="4111111111111111")
        moved = json.loads(stack.cpod("store", "move", bao.spec, kms.spec, "--json").stdout)
        assert (moved["moved"], len(moved["stores"])) == (["cards"], 5)
        assert stack.read("Billing__c", record)["CardNumber__c"] == "4111111111111111"
        stack.stop()

        before, other = bao.live_keys(), tmp_path / "other.yaml"
        other.write_text(
            POLICY.replace("cards", "mail").replace("Billing__c", "Contact").replace("CardNumber__c", "Email")
        )
        kms.refusals.append(("ImportKeyMaterial", "AccessDeniedException"))
        failed = stack.cpod("policy", "apply", other, check=False)
        assert "AccessDeniedException" in failed.stderr and bao.live_keys() == before

        folders = [stack.home / "fragments" / store for store in moved["stores"]]
        copies = [FolderStore(folder).backup() for folder in folders]
        stack.cpod("rotate", "cards")
        copies[1] = FolderStore(folders[1]).backup()
        for folder, files in zip(folders, copies, strict=True):
            shutil.rmtree(folder)
            FolderStore.restore(folder, files)
        stack.cpod("revoke", "cards", "--now", "--yes")
        stack.cpod("trust", "--out", tmp_path / "trust.json")
        stack.cpod("proof", "cards", "--out", tmp_path / "out")

    proof, trust = ((tmp_path / name).read_bytes() for name in ("out/proof.json", "trust.json"))
    verdict = verify(proof, Trust.from_json(trust))
    assert verdict.valid and "services" in verdict.proof.limits
    certificate = (tmp_path / "out/proof.html").read_text()
    for words in (
        "by deleting keys in AWS KMS",
        "by deleting keys in Transit",
        "restoring one brings them back",
    ):
        assert words in certificate


def test_init_mixes_media_and_a_failure_leaves_nothing_in_the_service(bao, tmp_path):
    config, before = Config(upstream="https://127.0.0.1:1"), bao.live_keys()
    with pytest.raises(CpodError, match="store cannot be made"):
        init_home(tmp_path / "home", config, [bao.spec, f"{bao.spec}-other"])
    assert bao.live_keys() == before

    identity = DeploymentIdentity(init_home(tmp_path / "home", config, [bao.spec, "file"]).path)
    stores = [identity.connect(store.id) for store in identity.choose_stores(6)]
    assert [store.may_be_copied() for store in stores] == [True, False, True, False, True, True]
    assert stores[0].lease_remaining("ab" * 32) == 0

    invitation, file = identity.invite("proxy"), tmp_path / "invitation.json"
    file.write_text(invitation.to_json())
    place = ["--name", "bao", "--zone", "eu", "--address", "127.0.0.1:7443", "--key-service", bao.spec]
    arguments = ["init", str(tmp_path / "bao"), str(file), "--fingerprint", fingerprint(invitation), *place]
    assert "Back up" in CliRunner().invoke(app, arguments).output
    assert (
        json.loads(CliRunner().invoke(app, ["show", str(tmp_path / "bao"), "--json"]).output)["medium"]
        == "transit"
    )
