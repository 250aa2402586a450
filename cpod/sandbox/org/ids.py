"""Record ids: 15 case-sensitive characters, or 18 where the last three spell out the case."""

import re
import string

_DIGITS = string.digits + string.ascii_uppercase + string.ascii_lowercase
_SUFFIX = string.ascii_uppercase + "012345"
_SHAPE = re.compile(r"[0-9A-Za-z]{15}([0-5A-Za-z]{3})?")


def make_id(prefix: str, serial: int) -> str:
    """Ids of one prefix sort in the order of their serials."""
    digits = ""
    while serial:
        serial, digit = divmod(serial, len(_DIGITS))
        digits = _DIGITS[digit] + digits
    return _with_suffix(f"{prefix}Sb0{digits:0>9}")


def full_id(text: str) -> str | None:
    """The canonical 18-character form, or None if `text` is no id."""
    if not _SHAPE.fullmatch(text):
        return None
    if len(text) == 15:
        return _with_suffix(text)
    suffix = text[15:].upper()
    masks = [_SUFFIX.index(letter) for letter in suffix]
    short = "".join(c.upper() if masks[i // 5] >> i % 5 & 1 else c.lower() for i, c in enumerate(text[:15]))
    restored = _with_suffix(short)
    return restored if restored.endswith(suffix) else None


def _with_suffix(short: str) -> str:
    capitals = sum(1 << i for i, c in enumerate(short) if c.isupper())
    return short + "".join(_SUFFIX[capitals >> shift & 31] for shift in (0, 5, 10))
