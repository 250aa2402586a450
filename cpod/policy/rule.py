"""A rule, which is what one policy says about one field, and the masks that a rule may have."""

import dataclasses
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from cpod.files.yamlfile import StrictModel, suggest
from cpod.ids import short_id

RESTRICTED = "[restricted]"
_HIDDEN = "****"


class Mask(StrictModel):
    """What a caller who may not read a field sees of it. Written as `last4`, `email` or `{text: ...}`."""

    show: Literal["last4", "email"] | None = None
    text: str | None = Field(default=None, min_length=1, max_length=255)

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        if data not in ("last4", "email"):
            raise ValueError(f"unknown mask. {suggest(data, ['last4', 'email', '{text: ...}'])}")
        return {"show": data}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.show is None) == (self.text is None):
            raise ValueError("must be last4, email or {text: ...}")
        return self

    def __str__(self) -> str:
        return self.show or repr(self.text)

    def apply(self, value: str) -> str:
        if self.text is not None:
            return self.text
        if self.show == "last4":
            # Four characters would be most of a shorter value.
            return _HIDDEN + value[-4:] if len(value) >= 8 else _HIDDEN
        local, _, domain = value.rpartition("@")
        if not local:
            return _HIDDEN
        return f"{local[0] if len(local) > 2 else ''}{_HIDDEN}@{domain}"

    def could_give(self, text: str) -> bool:
        """Whether `text` looks like a result of `apply`, as when a client writes back what it read."""
        if self.text is not None:
            return self.text.strip().lower() == text.lower()
        return _HIDDEN in text[: len(_HIDDEN) + 1]


@dataclass(frozen=True, slots=True)
class Rule:
    """What one policy says about one field of one object. `Policy.rules` makes them."""

    policy: str
    object: str
    field: str
    origin: str  # Lower-case "object.field".
    # Maps each lower-case selector to its values as written. Empty if the rule is the field's fallback.
    when: Mapping[str, tuple[str, ...]] = dataclasses.field(hash=False)
    forbid: bool  # Writes of a value are refused, so there is nothing to encrypt.
    search: bool  # Values are entered in the blind index.
    when_deleted: str | None  # What clients read once the key is destroyed.
    mask: Mask | None
    former_masks: tuple[Mask, ...] = ()  # Earlier masks, which clients may still write back.

    def masked(self, value: str) -> str:
        """What a caller who may not read the value sees."""
        return self.mask.apply(value) if self.mask else RESTRICTED

    @property
    def blind_mask(self) -> str:
        """What such a caller sees when cpod cannot decrypt the value, and so cannot show part of it."""
        return (self.mask and self.mask.text) or RESTRICTED


def comparable_value(value: str) -> str:
    """The form in which `when` compares a value: ids by their 15 characters, other text whatever its case."""
    value = value.strip()
    record_id = short_id(value)
    # Every id has a digit, which tells it from a word of the same length.
    return record_id if record_id and not value.isalpha() else unicodedata.normalize("NFC", value).lower()
