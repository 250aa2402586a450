"""What the org did to a token, judged from what it stores. No I/O."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum

from cpod.crypto import tokens

_TOKEN_START = re.compile(r"cpod(?:1~|0[a-z2-7])", re.IGNORECASE)
_CUT_TOKEN = re.compile(r"cpod1~[A-Za-z0-9_-]*|cpod0[a-z2-7]{0,15}")
_SUFFIX = tokens.EMAIL_SUFFIX.decode()
_SHORTEST_COPY = 4  # As in a card's last four digits. Shorter text could be in a token by chance.


class Step(StrEnum):
    """One thing that the live check does with a field. The values appear in its result."""

    PLAN = "plan"
    CREATE = "create"
    UPDATE = "update"
    READ = "read"
    SEARCH = "search"
    DELETE = "delete"


class Effect(StrEnum):
    """What came of a step. The values appear in the result."""

    OK = "ok"
    CASE_CHANGED = "case_changed"
    TRUNCATED = "truncated"
    BLANKED = "blanked"
    EXTENDED = "extended"
    REPLACED = "replaced"
    COPIED = "copied"
    MOVED = "moved"  # The org changed a selector, and so the policy that governs the field.
    REJECTED = "rejected"
    WRONG_ANSWER = "wrong_answer"  # The token is whole, yet a read or a search did not give what was written.
    NOT_CHECKED = "not_checked"


@dataclass(frozen=True, slots=True)
class Outcome:
    """The effect of one step on one field, or on the whole record if `field` is None."""

    object: str
    field: str | None
    step: Step
    effect: Effect
    api: str | None = None
    code: str | None = None  # The error code, if the step was rejected or refused.
    copied_to: str | None = None  # As `Object.Field`.
    is_held: bool | None = None  # Whether Salesforce stores a reference, and not the token itself.
    cause: str = ""  # Why it was not checked. It may name a policy, and so stays out of the result.


def whole_token(stored: str | None) -> str | None:
    """The token or reference that a stored value consists of, if it has that form."""
    found = tokens.PATTERN.fullmatch((stored or "").encode(errors="replace"))
    return found[1].decode() if found else None


def judge_stored(stored: str | None, written: str, decrypted: Mapping[str, str]) -> Effect:
    """What became of the token for `written`. `decrypted` has the value of each token that still decrypts."""
    if not stored:
        return Effect.BLANKED
    if any(token in stored and value == written for token, value in decrypted.items()):
        is_suffix_cut = _SUFFIX.startswith(stored[tokens.REFERENCE_LENGTH :])
        return Effect.OK if whole_token(stored) else Effect.TRUNCATED if is_suffix_cut else Effect.EXTENDED
    if _CUT_TOKEN.fullmatch(stored) and stored not in decrypted:
        return Effect.TRUNCATED
    if token := whole_token(stored.lower()):
        # A token has dozens of random letters, so it is never all in lower case. A reference always is.
        is_lowered = stored.islower() and not tokens.is_reference(token.encode())
        if is_lowered or not whole_token(stored):
            return Effect.CASE_CHANGED
    return Effect.REPLACED


def find_copies(
    stored: Mapping[str, str], others: Mapping[str, object], sources: Mapping[str, str]
) -> Iterator[tuple[str | None, str]]:
    """Yields the source and the name of each of the `others` that has a token or a part of one.

    `stored` has what the fields that were written store now, and `sources` the field that each token which
    still decrypts was made for. The source is None if it cannot be told.
    """
    for name, text in others.items():
        if not isinstance(text, str) or len(text) < _SHORTEST_COPY:
            continue
        found = {source for token, source in sources.items() if token.lower() in text.lower()}
        found = found or {
            source
            for source, own in stored.items()
            if source != name and _TOKEN_START.match(own) and (text in own or own in text)
        }
        if found:
            yield from ((source, name) for source in sorted(found - {name}))
        elif name not in stored and _TOKEN_START.search(text):
            yield None, name
