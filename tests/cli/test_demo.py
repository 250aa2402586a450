import os
import subprocess
import sys

import pytest

from cpod.admin.lifecycle import revocation
from cpod.demo import output, story
from cpod.demo.environment import start_environment
from cpod.errors import CpodError
from cpod.proof.files import verify_files


def test_the_story_fits_one_screen_ignores_the_environment_and_leaves_only_the_proof(tmp_path):
    temporary = tmp_path / "tmp"
    temporary.mkdir()
    environment = {name: value for name, value in os.environ.items() if name.lower() != "no_proxy"}
    # Clients fail on this scheme before they connect anywhere.
    environment |= dict.fromkeys(
        ["HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"], "none://localhost"
    )
    environment |= {
        "REQUESTS_CA_BUNDLE": str(tmp_path / "missing.pem"),
        "CPOD_HOME": str(tmp_path / "home"),
        "TMPDIR": str(temporary),
        "PYTHONIOENCODING": "utf-8",
    }
    command = [sys.executable, "-m", "cpod", "demo"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", env=environment, cwd=tmp_path)

    assert (done.returncode, done.stderr) == (0, "")
    lines = done.stdout.splitlines()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 80
    cards = [line.split("cpod1~") for line in lines if "CardNumber__c" in line]
    assert [" ".join(seen.split()) for seen, _ in cards] == [
        "Acme CardNumber__c 4111 1111 1111 1111",
        "Globex CardNumber__c 5555 5555 5555 4444",
        "Acme CardNumber__c null",
        "Globex CardNumber__c 5555 5555 5555 4444",
    ]
    assert cards[0][1] == cards[2][1] != cards[1][1] == cards[3][1]
    assert "   VALID" in done.stdout
    kept = tmp_path / "cpod-demo"
    assert (sorted(tmp_path.iterdir()), list(temporary.iterdir())) == ([kept, temporary], [])
    assert [(tmp_path / name).read_bytes()[:5] for name in lines[-1].split()] == [b"<!doc", b"%PDF-"]
    assert verify_files(kept / "proof.json", kept / "trust.json").valid


def test_it_replaces_an_earlier_demo_but_never_a_real_proof(tmp_path):
    out = tmp_path / "out"
    for edition in ("first", "second"):
        for name in output.NAMES:
            (tmp_path / name).write_text(f"{edition} {name}")
        output.save_proof_files(tmp_path, out)
    assert (out / "proof.pdf").read_text() == "second proof.pdf"

    (out / "proof.json").write_text("a real proof")
    with pytest.raises(CpodError, match="not from an earlier demo"):
        output.save_proof_files(tmp_path, out)
    assert (out / "proof.json").read_text() == "a real proof"
    with pytest.raises(CpodError, match="Choose another --out"):
        output.prepare_folder(out / "proof.json")


def test_it_fails_if_nothing_was_protected(monkeypatch, tmp_path):
    monkeypatch.setattr(story.Deployment, "apply", lambda *_: None)
    with pytest.raises(CpodError, match="Salesforce stores a token"), start_environment() as stage:
        list(story.run_demo(stage, tmp_path))
    assert not stage.folder.exists()


def test_it_fails_if_the_other_customer_is_lost_too(monkeypatch, tmp_path):
    revoke = revocation.revoke

    def revoke_both(context, _):
        return revoke(context, [each.policy for each in story.CUSTOMERS])[:1]

    monkeypatch.setattr(revocation, "revoke", revoke_both)
    with pytest.raises(CpodError, match="Globex's CardNumber__c reads as"), start_environment() as stage:
        list(story.run_demo(stage, tmp_path))
