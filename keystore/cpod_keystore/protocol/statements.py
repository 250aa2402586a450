"""Strict JSON documents, and statements signed with Ed25519 over their RFC 8785 form."""

import hashlib
import json
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import rfc8785
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

MAX_DOCUMENT_BYTES = 32 * 2**20
_MAX_REMEMBERED_LENGTH = 2**14


def _check_calendar(moment: str) -> str:
    try:
        datetime.fromisoformat(moment)
    except ValueError:
        raise ValueError("there is no such date or time") from None
    return moment


Json = dict[str, Any]
Hex32 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Label = Annotated[str, Field(pattern=r"^\P{Cc}+$", max_length=1024)]
Time = Annotated[
    str,
    Field(pattern=r"^[0-9]{4}-[0-9]{2}-[0-9]{2}T([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9]Z$"),
    AfterValidator(_check_calendar),
]


class MalformedDocument(ValueError):
    """The text is not a document of the expected type. The message quotes none of its values."""


class Document(BaseModel):
    """A strict, frozen JSON object, which can be read in one way only.

    Reading coerces no type and fills in no default, and a key that is unknown, repeated or missing is an
    error.
    """

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", defer_build=True)

    MAX_BYTES: ClassVar[int] = MAX_DOCUMENT_BYTES

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        if len(text) > cls.MAX_BYTES:
            raise MalformedDocument(f"it is larger than {cls.MAX_BYTES // 2**20} MiB")
        try:
            document = cls.model_validate_json(text)
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(map(str, problem["loc"]))[:200]
            raise MalformedDocument(f"{problem['msg']} at {where!a}" if where else problem["msg"]) from None
        if (
            json.loads(text, object_pairs_hook=_without_duplicates, parse_int=_read_integer)
            != document.to_dict()
        ):
            raise MalformedDocument("a key is missing")
        return document

    @classmethod
    def from_dict(cls, data: object) -> Self:
        return cls.from_json(json.dumps(data))

    def to_dict(self) -> Json:
        return self.model_dump(mode="json")

    def to_json(self) -> str:
        """The canonical form of RFC 8785."""
        return rfc8785.dumps(self.to_dict()).decode()


class Statement(Document):
    """A signed document. Each kind has its own `type`, so a signature serves for that kind alone."""

    signature: Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")] = "0" * 128

    def digest(self) -> str:
        """The SHA-256 of all but the signature, by which other statements refer to this one."""
        return hashlib.sha256(self._signed_bytes()).hexdigest()

    def signed(self, key: Ed25519PrivateKey) -> Self:
        """A copy that carries this key's signature."""
        return self.model_copy(update={"signature": key.sign(self._signed_bytes()).hex()})

    def is_signed_by(self, public_key: str) -> bool:
        try:
            key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(public_key))
            key.verify(bytes.fromhex(self.signature), self._signed_bytes())
        except (InvalidSignature, ValueError):
            return False
        return True

    def _signed_bytes(self) -> bytes:
        members = self.model_dump(mode="json", exclude={"signature"})
        text = json.dumps(members, ensure_ascii=False)
        return _canonical_form(text) if len(text) <= _MAX_REMEMBERED_LENGTH else rfc8785.dumps(members)


class VersionedStatement(Statement):
    """A statement with two versions that differ in a few keys. Its `type` says which it is.

    A key that its version lacks is None here and absent from the JSON, so an old signature stays valid.
    """

    # For each `type`, the keys that no other version has.
    OWN_KEYS: ClassVar[Mapping[str, tuple[str, ...]]]

    type: str

    @model_validator(mode="after")
    def _has_the_keys_of_its_version(self) -> Self:
        for version, keys in self.OWN_KEYS.items():
            for key in keys:
                if (getattr(self, key) is not None) != (version == self.type):
                    raise ValueError(f"`{key}` belongs to {version}, and to no other version")
        return self

    @model_serializer(mode="wrap")
    def _without_other_versions_keys(self, serialize: SerializerFunctionWrapHandler) -> Json:
        members: Json = serialize(self)
        absent = {key for version, keys in self.OWN_KEYS.items() if version != self.type for key in keys}
        return {key: value for key, value in members.items() if key not in absent}


def public_hex(key: Ed25519PrivateKey) -> str:
    return key.public_key().public_bytes_raw().hex()


def now() -> str:
    """The present moment as a `Time`."""
    return time_of(time.time())


def time_of(seconds: float) -> str:
    """The `Time` of a count of seconds since 1970, rounded down."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def seconds_of(moment: str) -> int:
    """The seconds since 1970 of a `Time`."""
    return int(datetime.fromisoformat(moment).timestamp())


@lru_cache(maxsize=128)
def _canonical_form(text: str) -> bytes:
    """Remembered because it is slow, and every receipt of a key asks for the same manifest's and order's."""
    return rfc8785.dumps(json.loads(text))


def _read_integer(text: str) -> int:
    if text == "-0":  # Languages differ on whether that equals 0.
        raise MalformedDocument("a zero has a sign")
    return int(text)


def _without_duplicates(pairs: list[tuple[str, Any]]) -> Json:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise MalformedDocument("a key is repeated")
    return members
