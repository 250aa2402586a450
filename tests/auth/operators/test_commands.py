import base64
import json
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from cpod.auth.operators import files
from cpod.auth.operators.attempts import code_at
from cpod.auth.operators.keyfile import WrongSecret
from tests.support.operators import PASSPHRASE, Team

NEW = {"CPOD_NEW_PASSPHRASE": PASSPHRASE}


def listed(cpod):
    report = json.loads(cpod("operator", "list", "--json")[1])
    return report["m"], [operator["name"] for operator in report["operators"]]


def code_for(made):
    secret = parse_qs(urlsplit(made["totp_uri"]).query)["secret"][0]
    return code_at(base64.b32decode(secret), time.time())


def test_the_first_operator_needs_nobody_and_the_second_needs_the_first(vault, cpod):
    assert listed(cpod) == (0, [])
    code, _, said = cpod("operator", "add", "ann", **NEW)
    assert code == 0 and "Recovery key: " in said
    code, out, said = cpod("operator", "add", "bob", "--require", 2, "--json", **NEW)
    waiting = json.loads(out)
    assert code == 1 and f"cpod approve {waiting['request']}" in said
    assert listed(cpod) == (1, ["ann"])
    again = json.loads(cpod("operator", "add", "bob", "--require", 2, "--json")[1])
    assert again == {"request": waiting["request"]}

    code, _, said = cpod(
        "approve", waiting["request"], "--yes", CPOD_OPERATOR="ann", CPOD_PASSPHRASE=PASSPHRASE
    )
    assert code == 0, said
    assert listed(cpod) == (2, ["ann", "bob"])
    stored = b"".join(path.read_bytes() for path in vault.home.path.rglob("*") if path.is_file())
    assert waiting["recovery_key"].encode() not in stored and PASSPHRASE.encode() not in stored


def test_a_newcomer_does_not_get_the_passphrase_of_whoever_is_logged_in(vault, cpod):
    code, _, said = cpod("operator", "add", "ann", CPOD_PASSPHRASE=PASSPHRASE)
    assert code == 1 and "CPOD_NEW_PASSPHRASE" in said
    assert files.list_key_names(vault.home.path) == []


def test_a_card_is_enrolled_only_with_its_fingerprint(vault, cpod, tmp_path):
    made = json.loads(cpod("operator", "keygen", "ann", "--out", "laptop", "--json", **NEW)[1])
    card = tmp_path / made["card"]
    (tmp_path / "edited.card").write_text(card.read_text().replace('"ann"', '"bob"'))
    for name, file, told, reason in (
        ("ann", card, "0000", "does not have that fingerprint"),
        ("bob", card, made["fingerprint"], "card of ann"),
        ("bob", "edited.card", made["fingerprint"], "changed after it was signed"),
        ("ann", made["key_file"], made["fingerprint"], "not an operator's card"),
    ):
        code, _, said = cpod("operator", "add", name, "--card", file, "--fingerprint", told)
        assert code == 1 and reason in said
    assert cpod("operator", "add", "ann", "--card", card, "--fingerprint", made["fingerprint"])[0] == 0
    assert listed(cpod) == (1, ["ann"]) and files.list_key_names(vault.home.path) == []


def test_recovery_replaces_every_secret_and_keeps_the_key(cpod, tmp_path):
    made = json.loads(cpod("operator", "keygen", "ann", "--totp", "--json", **NEW)[1])
    path, other = tmp_path / "ann.key", "another long passphrase"
    recover = ("operator", "recover", "--key", path, "--json")
    env = {"CPOD_RECOVERY_KEY": made["recovery_key"], "CPOD_NEW_PASSPHRASE": other}
    before = path.read_bytes()
    assert cpod(*recover, **{**env, "CPOD_NEW_PASSPHRASE": "short"})[0] == 1
    assert path.read_bytes() == before

    reset = json.loads(cpod(*recover, **env)[1])
    assert reset["totp_uri"] != made["totp_uri"]
    with pytest.raises(WrongSecret):
        files.unlock_key_file(path, PASSPHRASE, code_for(reset))
    assert files.unlock_key_file(path, other, code_for(reset)).public_key == made["public_key"]
    assert "Only the newest one works" in cpod(*recover, **env)[2]
    assert cpod(*recover, "--no-totp", **{**env, "CPOD_RECOVERY_KEY": reset["recovery_key"]})[0] == 0
    assert files.unlock_key_file(path, other).public_key == made["public_key"]


def test_a_removed_operators_key_is_not_enrolled_again_by_accident(vault, cpod):
    team = Team(vault.home, m=1)
    request = json.loads(cpod("operator", "remove", "cy", "--json")[1])["request"]
    assert cpod("approve", request, "--yes", **team.env("ann"))[0] == 0
    assert listed(cpod) == (1, ["ann", "bob"])
    code, _, said = cpod("operator", "add", "cy", **NEW)
    assert code == 1 and "has been an operator's" in said


def test_a_store_that_was_down_is_shown_until_it_is_told(vault, cpod):
    with vault.stores_down(4):
        code, _, said = cpod("operator", "add", "ann", **NEW)
    assert code == 1 and "cpod operator sync" in said
    assert "store-4: it has not been told" in cpod("operator", "list")[1]
    assert cpod("operator", "sync")[0] == 0
    assert "store-4" not in cpod("operator", "list")[1]


def test_several_operators_are_added_together_or_not_at_all(vault, cpod):
    told = [
        json.loads(cpod("operator", "keygen", name, "--json", CPOD_NEW_PASSPHRASE=PASSPHRASE)[1])[
            "fingerprint"
        ]
        for name in ("ann", "bob")
    ]
    add = ("operator", "add", "ann", "bob", "--card", "ann.card", "--card", "bob.card", "--require", 2)
    assert cpod(*add[:4])[0] == cpod(*add[:6])[0] == cpod(*add, "--fingerprint", told[0])[0] == 2
    assert "bob.card: The card does not have" in cpod(*add, typed=f"{told[0]}\n{told[0]}\n")[2]
    assert (
        "named twice" in cpod("operator", "add", "ann", "ann", "--card", "ann.card", "--card", "ann.card")[2]
    )
    assert "No operators" in cpod("operator", "list")[1]
    added = json.loads(cpod(*add, "--fingerprint", told[0], "--fingerprint", told[1], "--json")[1])
    assert (added["sequence"], added["m"], len(added["operators"])) == (1, 2, 2)
