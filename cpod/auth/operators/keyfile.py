"""An operator's keys, and the file that protects them with a passphrase and a recovery key. No I/O."""

import base64
import os
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import Field

from cpod.crypto.access import public_key_hex
from cpod.errors import CpodError
from cpod_keystore.protocol.statements import Document, Hex32, Statement, public_hex

MIN_PASSPHRASE = 12
MAX_PASSPHRASE = 1024

_NAME = r"^[a-z0-9][a-z0-9._@-]{0,63}$"
_SEED_BYTES = 32
_NONCE_BYTES = 12
_TOTP_BYTES = 20
_RECOVERY_BYTES = 20

Name = Annotated[str, Field(pattern=_NAME)]
_Wrapped = Annotated[str, Field(pattern=r"^([0-9a-f]{2}){60,80}$")]


class WrongSecret(CpodError):
    """A passphrase, a one-time code or a recovery key was wrong."""


class OperatorCard(Statement):
    """The public halves of an operator's keys, self-signed. It lets someone else add them to the roster."""

    type: Literal["cpod/operator-card/v1"] = "cpod/operator-card/v1"
    name: Name
    public_key: Hex32  # Of the signing key.
    holder_key: Hex32  # The public half of the recipient key.


@dataclass(frozen=True, slots=True)
class OperatorKeys:
    """An operator's private keys: one signs approvals, and the other unlocks sealed policies."""

    name: str
    signing_key: Ed25519PrivateKey = field(repr=False)
    recipient_key: X25519PrivateKey = field(repr=False)

    @property
    def public_key(self) -> str:
        return public_hex(self.signing_key)

    def card(self) -> OperatorCard:
        card = OperatorCard(
            name=self.name, public_key=self.public_key, holder_key=public_key_hex(self.recipient_key)
        )
        return card.signed(self.signing_key)


class Argon2Cost(Document):
    """The cost of stretching a passphrase. The limits keep a damaged file from exhausting the machine."""

    memory_kib: Annotated[int, Field(ge=8 * 16, le=2**21)]
    passes: Annotated[int, Field(ge=1, le=16)]
    lanes: Annotated[int, Field(ge=1, le=16)]


DEFAULT_COST = Argon2Cost(memory_kib=2**18, passes=3, lanes=4)


@dataclass(frozen=True, slots=True, repr=False)
class OperatorSecrets:
    """What a key file protects. Both of the operator's keys are derived from the seed."""

    seed: bytes
    totp: bytes  # The secret of the one-time codes. Empty without a second factor.

    @classmethod
    def generate(cls, *, totp: bool, seed: bytes | None = None) -> Self:
        return cls(seed or os.urandom(_SEED_BYTES), os.urandom(_TOTP_BYTES) if totp else b"")

    def derive_keys(self, name: str) -> OperatorKeys:
        return OperatorKeys(
            name,
            Ed25519PrivateKey.from_private_bytes(_derive(self.seed, "signing")),
            X25519PrivateKey.from_private_bytes(_derive(self.seed, "holder")),
        )


class KeyFile(Document):
    """An operator's key file.

    It has the operator's secrets wrapped under the passphrase, and the seed alone wrapped under the recovery
    key.
    """

    type: Literal["cpod/operator-key/v1"] = "cpod/operator-key/v1"
    card: OperatorCard
    # This only says whether to ask for a code. The wrapped secrets decide whether one is needed, so editing
    # it does not turn the second factor off.
    totp: bool
    cost: Argon2Cost
    salt: Hex32
    by_passphrase: _Wrapped
    by_recovery_key: _Wrapped

    @classmethod
    def lock(cls, name: str, secrets: OperatorSecrets, passphrase: str, cost: Argon2Cost) -> tuple[Self, str]:
        """Makes a key file. Returns it with its new recovery key, which is kept nowhere."""
        card = secrets.derive_keys(checked_name(name)).card()
        salt, recovery = os.urandom(32), os.urandom(_RECOVERY_BYTES)
        stretched = _stretch(checked_passphrase(passphrase), salt, cost)
        file = cls(
            card=card,
            totp=bool(secrets.totp),
            cost=cost,
            salt=salt.hex(),
            by_passphrase=_wrap(stretched, secrets.seed + secrets.totp, card),
            by_recovery_key=_wrap(_derive(recovery, "recovery"), secrets.seed, card),
        )
        return file, "-".join(re.findall("....", base64.b32encode(recovery).decode()))

    def unlock(self, passphrase: str) -> OperatorSecrets:
        """Returns the secrets, or raises WrongSecret. It neither throttles nor checks a one-time code."""
        key = _stretch(passphrase, bytes.fromhex(self.salt), self.cost)
        plain = _unwrap(key, self.by_passphrase, self.card)
        if plain is None:
            raise WrongSecret(
                f"That is not {self.card.name}'s passphrase. If it is lost, run `cpod operator recover`."
            )
        return OperatorSecrets(plain[:_SEED_BYTES], plain[_SEED_BYTES:])

    def recover(self, recovery_key: str) -> bytes:
        """Returns the seed, given the recovery key.

        Base32 has no 0, 1 or 8, so those are read as the letters that they resemble.
        """
        letters = re.sub(r"[\s-]", "", recovery_key).upper().translate(str.maketrans("018", "OIB"))
        if not re.fullmatch("[A-Z2-7]{32}", letters):
            raise WrongSecret("A recovery key is eight groups of four letters and digits.")
        seed = _unwrap(_derive(base64.b32decode(letters), "recovery"), self.by_recovery_key, self.card)
        if seed is None:
            raise WrongSecret(f"That is not {self.card.name}'s recovery key. Only the newest one works.")
        return seed


def checked_name(name: str) -> str:
    if not re.fullmatch(_NAME, name):
        raise CpodError(
            "An operator's name has up to 64 lower-case letters, digits and . _ @ -, "
            "and starts with a letter or digit."
        )
    return name


def checked_passphrase(passphrase: str) -> str:
    if not MIN_PASSPHRASE <= len(passphrase) <= MAX_PASSPHRASE:
        raise CpodError(
            f"A passphrase has {MIN_PASSPHRASE} to {MAX_PASSPHRASE:,} characters. Five random words do well."
        )
    return passphrase


def _stretch(passphrase: str, salt: bytes, cost: Argon2Cost) -> bytes:
    # Keyboards differ in how they compose accents.
    typed = unicodedata.normalize("NFKC", passphrase).encode(errors="surrogatepass")
    argon = Argon2id(
        salt=salt, length=32, iterations=cost.passes, lanes=cost.lanes, memory_cost=cost.memory_kib
    )
    try:
        return argon.derive(typed)
    except MemoryError:
        raise CpodError(f"This key file needs {cost.memory_kib // 1024} MiB of free memory.") from None


def _derive(secret: bytes, purpose: str) -> bytes:
    return HKDF(SHA256(), 32, None, f"cpod/operator-key/v1/{purpose}".encode()).derive(secret)


def _wrap(key: bytes, plain: bytes, card: OperatorCard) -> str:
    nonce = os.urandom(_NONCE_BYTES)
    return (nonce + AESGCM(key).encrypt(nonce, plain, card.to_json().encode())).hex()


def _unwrap(key: bytes, wrapped: str, card: OperatorCard) -> bytes | None:
    raw = bytes.fromhex(wrapped)
    try:
        return AESGCM(key).decrypt(raw[:_NONCE_BYTES], raw[_NONCE_BYTES:], card.to_json().encode())
    except InvalidTag:
        return None
