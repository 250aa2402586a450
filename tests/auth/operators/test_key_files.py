import json
import random
import stat
from contextlib import suppress
from pathlib import Path

import pytest

from cpod.auth.operators import files
from cpod.auth.operators.attempts import MAX_DELAY_SECONDS, LoginAttempts, Throttled, code_at
from cpod.auth.operators.keyfile import DEFAULT_COST, KeyFile, OperatorSecrets, WrongSecret
from cpod.cli.operator_login import log_in, log_out
from cpod.errors import CpodError
from tests.support.operators import CHEAP, PASSPHRASE, make_key

NOW = 1_800_000_000
TOTP_SECRET = b"12345678901234567890"
SECRETS = OperatorSecrets(bytes(range(32)), TOTP_SECRET)
FROZEN = json.loads(Path(__file__).with_name("frozen-key.json").read_text())
FROZEN_RECOVERY_KEY = "SBS6-LQY7-E6IK-2GIJ-OB2I-3LIN-56AB-E7IN"


@pytest.fixture
def plain(tmp_path):
    make_key(tmp_path / "ann.key", "ann")
    return tmp_path / "ann.key"


@pytest.fixture
def with_totp(tmp_path):
    make_key(tmp_path / "bob.key", "bob", SECRETS)
    return tmp_path / "bob.key"


def test_a_frozen_file_unlocks_by_passphrase_and_by_recovery_key():
    file = KeyFile.from_dict(FROZEN)
    assert file.unlock(PASSPHRASE) == SECRETS
    assert file.recover(FROZEN_RECOVERY_KEY) == SECRETS.seed
    assert SECRETS.derive_keys("ann").card() == file.card


def test_the_default_cost_is_no_less_than_rfc_9106_advises():
    assert DEFAULT_COST.memory_kib >= 64 * 1024 and DEFAULT_COST.passes >= 3


def test_the_file_is_private_and_shows_no_secret(with_totp):
    keys, text = SECRETS.derive_keys("bob"), with_totp.read_text()
    assert stat.S_IMODE(with_totp.stat().st_mode) == 0o600
    hidden = (
        SECRETS.seed,
        TOTP_SECRET,
        keys.signing_key.private_bytes_raw(),
        keys.recipient_key.private_bytes_raw(),
    )
    assert not any(secret.hex() in text for secret in hidden)
    assert "seed" not in repr(SECRETS)


def test_accents_may_be_composed_either_way():
    file, _ = KeyFile.lock("ann", SECRETS, "caf\u00e9 au lait chaud", CHEAP)
    assert file.unlock("cafe\u0301 au lait chaud") == SECRETS


@pytest.mark.parametrize(
    ("name", "passphrase"), [("../ann", PASSPHRASE), ("ann\n", PASSPHRASE), ("ann", "short")]
)
def test_bad_names_and_passphrases_are_refused(name, passphrase):
    with pytest.raises(CpodError, match="has"):
        KeyFile.lock(name, SECRETS, passphrase, CHEAP)


def test_a_key_file_is_never_overwritten(plain):
    before = plain.read_bytes()
    with pytest.raises(CpodError, match="exists already"):
        make_key(plain, "ann")
    assert plain.read_bytes() == before


def test_a_damaged_file_gives_the_right_keys_or_an_error(plain):
    good, dice = plain.read_bytes(), random.Random(5)
    card = files.read_key(plain).card
    for _ in range(150):
        at = dice.randrange(len(good))
        plain.write_bytes(good[:at] + bytes([dice.choice(b'0a"{,\xff')]) + good[at + 1 :])
        with suppress(CpodError):
            file = files.read_key(plain)
            assert file.unlock(PASSPHRASE).derive_keys(file.card.name).card() == card


def test_a_file_cannot_ask_for_all_memory(plain):
    plain.write_text(json.dumps({**FROZEN, "cost": {"memory_kib": 2**30, "passes": 1, "lanes": 1}}))
    with pytest.raises(CpodError, match="damaged"):
        files.unlock_key_file(plain, PASSPHRASE)


def test_codes_are_those_of_rfc_6238():
    assert [code_at(TOTP_SECRET, at) for at in (59, 1111111109)] == ["287082", "081804"]


def test_a_code_works_once_and_spends_earlier_ones(with_totp):
    assert files.unlock_key_file(with_totp, PASSPHRASE, code_at(TOTP_SECRET, NOW), NOW).name == "bob"
    for moment in (NOW, NOW - 30):
        with pytest.raises(WrongSecret, match="has been used"):
            files.unlock_key_file(with_totp, PASSPHRASE, code_at(TOTP_SECRET, moment), NOW)
    assert files.unlock_key_file(with_totp, PASSPHRASE, code_at(TOTP_SECRET, NOW + 30), NOW).name == "bob"


@pytest.mark.parametrize("code", ["", "é", code_at(TOTP_SECRET, NOW - 60), code_at(TOTP_SECRET, NOW + 60)])
def test_wrong_codes_are_refused(with_totp, code):
    with pytest.raises(WrongSecret, match="wrong or out of date"):
        files.unlock_key_file(with_totp, PASSPHRASE, code, NOW)


def test_editing_the_file_does_not_turn_the_code_off(with_totp):
    with_totp.write_text(with_totp.read_text().replace('"totp":true', '"totp":false'))
    assert not files.read_key(with_totp).totp
    with pytest.raises(WrongSecret, match="one-time code"):
        files.unlock_key_file(with_totp, PASSPHRASE)


def test_failures_slow_down_even_the_right_passphrase(plain):
    for _ in range(3):
        with pytest.raises(WrongSecret):
            files.unlock_key_file(plain, "not the passphrase", now=NOW)
    with pytest.raises(Throttled, match="in 1 s"):
        files.unlock_key_file(plain, PASSPHRASE, now=NOW + 4)
    assert files.unlock_key_file(plain, PASSPHRASE, now=NOW + 5).name == "ann"
    assert files.unlock_key_file(plain, PASSPHRASE, now=NOW + 5).name == "ann"


def test_the_delay_doubles_up_to_a_ceiling():
    delays = [LoginAttempts(failures=count).delay for count in (2, 3, 4, 5, 10**9)]
    assert delays == [0, 5, 10, 20, MAX_DELAY_SECONDS]


def test_a_recovery_key_forgives_typing_but_not_being_wrong():
    file = KeyFile.from_dict(FROZEN)
    assert file.recover(FROZEN_RECOVERY_KEY.lower().replace("-", " ").replace("o", "0")) == SECRETS.seed
    for wrong in ("A" * 32, "", PASSPHRASE):
        with pytest.raises(WrongSecret):
            file.recover(wrong)


def test_one_command_logs_in_once_and_needs_no_home(with_totp, monkeypatch):
    monkeypatch.setattr(files.time, "time", lambda: NOW)
    monkeypatch.setenv("CPOD_PASSPHRASE", PASSPHRASE)
    monkeypatch.setenv("CPOD_TOTP", code_at(TOTP_SECRET, NOW))
    assert log_in(None, key_file=with_totp) is log_in(None)
    log_out()
    with pytest.raises(WrongSecret, match="has been used"):
        log_in(None, key_file=with_totp)


def test_a_login_says_what_it_lacks(vault, plain, monkeypatch):
    with pytest.raises(CpodError, match="CPOD_OPERATOR_KEY"):
        log_in(vault.home)
    with pytest.raises(CpodError, match="key of ann, not of bob"):
        log_in(None, "bob", plain)
    for name in ("bob", "cy"):
        make_key(files.key_path(vault.home.path, name), name)
    with pytest.raises(CpodError, match="one of: bob, cy"):
        log_in(vault.home)
    monkeypatch.setenv("CPOD_OPERATOR", "cy")
    with pytest.raises(CpodError, match="CPOD_PASSPHRASE"):
        log_in(vault.home)
