"""Compares the names of customers, which people type and paste in more than one spelling.

Names are stored as they were written, and folded only to be compared.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

from cpod.ids import short_id

# What Unicode calls default-ignorable, beyond category Cf: joiners, fillers and variation selectors.
_IGNORABLE = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2065\u3164\ufe00-\ufe0f\uffa0\ufff0-\ufff8"
    "\U000e0000-\U000e0fff]"
)
_BLANK_BRAILLE = "\u2800"  # It looks like a space, though Unicode does not count it as one.


@lru_cache(maxsize=16_384)
def comparable_customer(name: str) -> tuple[str, ...]:
    """The form that all spellings of a customer share, with one entry for each level of sub-account."""
    # Splitting comes first, because normalising can make a slash, as it does of the sign for "care of".
    return tuple(map(_fold, name.split("/")))


def belongs_to(name: str | None, customer: str) -> bool:
    """Whether `name` is this customer or one of its sub-accounts, in any spelling."""
    levels = comparable_customer(customer)
    return name is not None and comparable_customer(name)[: len(levels)] == levels


def spelling_warnings(names: Iterable[str | None]) -> dict[str, str]:
    """A warning for each of these names that is one customer with another, or is so at a higher level."""
    spellings: dict[tuple[str, ...], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in filter(None, names):
        levels = name.split("/")
        for depth in range(1, len(levels) + 1):
            spellings[comparable_customer(name)[:depth]]["/".join(levels[:depth])].append(name)
    warnings: dict[str, str] = {}
    for users in spellings.values():
        if len(users) > 1:
            text = (
                f"{' and '.join(map(ascii, sorted(users)))} are one customer, and `--customer` takes them "
                "together. Spell them alike, or rename one if they are not."
            )
            warnings |= {name: text for group in users.values() for name in group if name not in warnings}
    return warnings


def _fold(name: str) -> str:
    visible = "".join(
        char
        for char in _IGNORABLE.sub("", name).replace(_BLANK_BRAILLE, " ")
        if char.isspace() or unicodedata.category(char) not in ("Cc", "Cf")
    ).strip()
    # The ids of two accounts may differ only in case. They start with 001, or with a0 for a custom object.
    if "0" in visible[:2] and (record_id := short_id(visible)):
        return record_id
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", visible).casefold())
    return " ".join(folded.split())
