"""Salesforce record ids, which have a 15-character and an 18-character spelling."""

import re

_ID = re.compile(r"[A-Za-z0-9]{15}(?:[A-Za-z0-5]{3})?")
_CASE_DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ012345"


def short_id(text: str) -> str | None:
    """The case-sensitive 15-character form of an id, or None if `text` is no id.

    The last three characters of a long id record the case of the others, so it survives a change of case.
    """
    if not _ID.fullmatch(text):
        return None
    if len(text) == 15 or long_id(text[:15]) == text:
        return text[:15]
    capitals = [_CASE_DIGITS.index(digit) for digit in text[15:].upper()]
    restored = "".join(
        char.upper() if capitals[index // 5] >> index % 5 & 1 else char.lower()
        for index, char in enumerate(text[:15])
    )
    # A suffix that marks a digit as a capital cannot be a record of case, so the id is taken as written.
    return restored if long_id(restored)[15:] == text[15:].upper() else text[:15]


def long_id(short: str) -> str:
    """The 18-character form of a 15-character id."""
    groups = (short[start : start + 5] for start in (0, 5, 10))
    return short + "".join(
        _CASE_DIGITS[sum(char.isupper() << index for index, char in enumerate(group))] for group in groups
    )
