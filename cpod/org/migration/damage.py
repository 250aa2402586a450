"""Recognises what automation in Salesforce has left of a token. No I/O."""

from collections.abc import Iterator

from cpod.crypto import tokens


def is_corrupted_token(stored: str | None, token: str) -> bool:
    """Whether `stored` is what a trigger has left of `token`, and so cannot be someone's newer value.

    A trigger may change a token's case or punctuation, cut it short, or keep only its digits. Text that was
    added to it may be a person's, so that does not count.
    """
    text, whole = _letters_and_digits(stored or ""), _letters_and_digits(token)
    if not text or stored == token:
        return False
    is_start = text.startswith("cpod") and whole.startswith(text)
    return is_start or text == "".join(filter(str.isdigit, whole))


def stored_forms(token: str) -> Iterator[str]:
    """Yields the texts that Salesforce may be given for a token: itself, or a reference to it."""
    reference = tokens.reference_to(token.encode())
    yield from (token, reference.decode(), (reference + tokens.EMAIL_SUFFIX).decode())


def _letters_and_digits(text: str) -> str:
    return "".join(filter(str.isalnum, text.lower()))
