"""Key files and cards on disk. Beside each key file is a record of its failed logins and last code."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from cpod.auth.operators.attempts import Attempts
from cpod.auth.operators.keyfile import Card, KeyFile, Unlocked, checked_name
from cpod.errors import CpodError
from cpod_keystore import disk
from cpod_keystore.protocol.statements import Document, Malformed

MAX_FILE_BYTES = 2**14

D = TypeVar("D", bound=Document)


def folder_in(home: Path) -> Path:
    return home / "operators"


def key_path(home: Path, name: str) -> Path:
    return folder_in(home) / f"{checked_name(name)}.key"


def names_in(home: Path) -> list[str]:
    return sorted(path.stem for path in folder_in(home).glob("*.key"))


def read_key(path: Path) -> KeyFile:
    return _read(KeyFile, path, "an operator's key file")


def read_card(path: Path) -> Card:
    card = _read(Card, path, "an operator's card")
    if not card.is_signed_by(card.public_key):
        raise CpodError(f"{path} was changed after it was signed. Ask its operator for it again.")
    return card


def check_new(path: Path) -> None:
    if path.exists() or path.is_symlink():
        raise CpodError(f"{path} exists already, and may be someone's only key. Choose another name.")


def save_key(path: Path, file: KeyFile, *, replacing: bool = False) -> None:
    path = path.resolve()
    with disk.locked(path.parent):
        if not replacing:
            check_new(path)
        disk.replace(path, file.to_json() + "\n")
        _attempts_path(path).unlink(missing_ok=True)


def unlock(path: Path, passphrase: str, code: str = "", now: float | None = None) -> Unlocked:
    """Raises WrongSecret or Throttled. A code works once."""
    with _attempt(path, now) as (file, attempts, moment):
        secrets = file.open(passphrase)
        step = attempts.step_of(secrets.totp, code, moment) if secrets.totp else 0
        disk.replace(_attempts_path(path), Attempts(used_step=step).to_json())
    return secrets.keys(file.card.name)


def check_delay(path: Path) -> None:
    _read_attempts(path).check_delay(time.time())


@contextmanager
def _attempt(path: Path, now: float | None) -> Iterator[tuple[KeyFile, Attempts, float]]:
    """Counts a failure beforehand, so that ending the process does not save one."""
    file = read_key(path)
    with disk.locked(path.resolve().parent):
        moment = time.time() if now is None else now
        attempts = _read_attempts(path)
        attempts.check_delay(moment)
        try:
            disk.replace(_attempts_path(path), attempts.failed(moment).to_json())
        except OSError as error:
            raise CpodError(
                f"The login cannot be recorded beside {path}: {error.strerror}. "
                "Keep the key file in a folder that you can write to."
            ) from None
        yield file, attempts, moment


def _attempts_path(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(real.name + ".attempts")


def _read_attempts(path: Path) -> Attempts:
    record = _attempts_path(path)
    return _read(Attempts, record, "a record of logins") if record.exists() else Attempts()


def _read(kind: type[D], path: Path, what: str) -> D:
    try:
        with path.open("rb") as file:
            text = file.read(MAX_FILE_BYTES + 1)
        if len(text) > MAX_FILE_BYTES:
            raise Malformed("it is too large")
        return kind.from_json(text)
    except OSError as error:
        raise CpodError(f"{path} cannot be read as {what}: {error.strerror}.") from None
    except Malformed as error:
        raise CpodError(f"{path} is damaged, or is not {what}: {error}.") from None
