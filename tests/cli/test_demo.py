import os
import subprocess
import sys

import pytest

from cpod.demo import story
from cpod.demo.stage import staged
from cpod.errors import CpodError


def test_the_story_fits_one_screen_ignores_the_environment_and_leaves_nothing(tmp_path):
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
    assert list(tmp_path.rglob("*")) == [temporary]


def test_it_fails_if_nothing_was_protected(monkeypatch):
    monkeypatch.setattr(story, "apply_files", lambda *_: None)
    with pytest.raises(CpodError, match="Salesforce stores a token"), staged() as stage:
        list(story.tell(stage))
    assert not stage.folder.exists()


def test_it_fails_if_the_other_customer_is_lost_too(monkeypatch):
    revoke = story.revocation.revoke

    def revoke_both(catalog, custody, _):
        return revoke(catalog, custody, [each.policy for each in story.CUSTOMERS])[:1]

    monkeypatch.setattr(story.revocation, "revoke", revoke_both)
    with pytest.raises(CpodError, match="Globex's CardNumber__c reads as"), staged() as stage:
        list(story.tell(stage))
