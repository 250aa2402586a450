"""Operators' key files and cards on disk. Beside each key file is a record of its recent logins."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from cpod.auth.operators.attempts import LoginAttempts
from cpod.auth.operators.keyfile import KeyFile, OperatorCard, OperatorKeys, checked_name
from cpod.errors import CpodError
from cpod_keystore import disk
from cpod_keystore.protocol.statements import Document, MalformedDocument

MAX_FILE_BYTES = 2**14

D = TypeVar("D", bound=Document)


def key_folder(home: Path) -> Path:
    return home / "operators"


def key_path(home: Path, name: str) -> Path:
    return key_folder(home) / f"{checked_name(name)}.key"


def list_key_names(home: Path) -> list[str]:
    """Returns the names of the operators whose key files are in this home."""
    return sorted(path.stem for path in key_folder(home).glob("*.key"))


def read_key(path: Path) -> KeyFile:
    return _read(KeyFile, path, "an operator's key file")


def read_card(path: Path) -> OperatorCard:
    """Reads a card, and checks its signature."""
    card = _read(OperatorCard, path, "an operator's card")
    if not card.is_signed_by(card.public_key):
        raise CpodError(f"{path} was changed after it was signed. Ask its operator for it again.")
    return card


def check_path_is_free(path: Path) -> None:
    if path.exists() or path.is_symlink():
        raise CpodError(f"{path} exists already, and may be someone's only key. Choose another name.")


def save_key(path: Path, file: KeyFile, *, replacing: bool = False) -> None:
    """Writes a key file, and clears its record of logins. Only `replacing` overwrites an existing file."""
    path = path.resolve()
    with disk.locked(path.parent):
        if not replacing:
            check_path_is_free(path)
        disk.write_atomically(path, file.to_json() + "\n")
        _attempts_path(path).unlink(missing_ok=True)


def unlock_key_file(path: Path, passphrase: str, code: str = "", now: float | None = None) -> OperatorKeys:
    """Logs an operator in, and returns their keys. Raises WrongSecret or Throttled. A code works once."""
    with _login_attempt(path, now) as (file, attempts, moment):
        secrets = file.unlock(passphrase)
        step = attempts.verify_code(secrets.totp, code, moment) if secrets.totp else 0
        disk.write_atomically(_attempts_path(path), LoginAttempts(used_step=step).to_json())
    return secrets.derive_keys(file.card.name)


def check_delay(path: Path) -> None:
    """Raises Throttled if a login with this key file must still wait."""
    _read_attempts(path).check_delay(time.time())


@contextmanager
def _login_attempt(path: Path, now: float | None) -> Iterator[tuple[KeyFile, LoginAttempts, float]]:
    """Records a login as failed before it is tried, so that killing the process does not avoid the count."""
    file = read_key(path)
    with disk.locked(path.resolve().parent):
        moment = time.time() if now is None else now
        attempts = _read_attempts(path)
        attempts.check_delay(moment)
        try:
            disk.write_atomically(_attempts_path(path), attempts.with_failure(moment).to_json())
        except OSError as error:
            raise CpodError(
                f"The login cannot be recorded beside {path}: {error.strerror}. "
                "Keep the key file in a folder that you can write to."
            ) from None
        yield file, attempts, moment


def _attempts_path(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(real.name + ".attempts")


def _read_attempts(path: Path) -> LoginAttempts:
    record = _attempts_path(path)
    return _read(LoginAttempts, record, "a record of logins") if record.exists() else LoginAttempts()


def _read(kind: type[D], path: Path, what: str) -> D:
    try:
        with path.open("rb") as file:
            text = file.read(MAX_FILE_BYTES + 1)
        if len(text) > MAX_FILE_BYTES:
            raise MalformedDocument("it is too large")
        return kind.from_json(text)
    except OSError as error:
        raise CpodError(f"{path} cannot be read as {what}: {error.strerror}.") from None
    except MalformedDocument as error:
        raise CpodError(f"{path} is damaged, or is not {what}: {error}.") from None
