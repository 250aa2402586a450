"""Splits SOQL into lexemes: its words, literals and symbols.

No word is reserved here, because Order and Group are objects as well as keywords.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cpod.errors import Refusal
from cpod.salesforce.soql.nodes import Span

MAX_LENGTH = 200_000  # Salesforce takes 100,000 characters.
MAX_DEPTH = 200

_LEXEME = re.compile(
    r"""
    \s*+ (?:
      (?P<string>'(?:[^'\\]++|\\.)*+')
    | (?P<date>\d{4}-\d\d-\d\d(?:T\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d(?::?\d\d)?)?)?
        | \d\d:\d\d:\d\d(?:\.\d+)?Z?)
    | (?P<number>[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d+)?)
    | (?P<currency>[A-Z]{3}(?:-\d+(?:\.\d+)?|\d+\.\d+))
    | (?P<word>[A-Z_]\w*)
    | (?P<reference>@\{[\w.\[\]]+\})
    | (?P<symbol><=|>=|<>|!=|[=<>(),.:])
    | (?P<end>\Z)
    | (?P<unexpected>.)
    )
    """,
    re.VERBOSE | re.ASCII | re.IGNORECASE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(?:[uU]([0-9a-fA-F]{4})|(.))", re.DOTALL)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f", '"': '"', "'": "'", "\\": "\\"}


class MalformedQuery(Refusal):
    """The refusal of a query that cannot be parsed.

    It gives the position and what was expected there, but never text from the query.
    """

    def __init__(self, text: str, position: int, cause: str) -> None:
        row = text.count("\n", 0, position) + 1
        column = position - text.rfind("\n", 0, position)
        super().__init__(
            "CPOD_MALFORMED_QUERY", f"cpod cannot read the query at row {row}, column {column}: {cause}."
        )
        self.position = position


@dataclass(slots=True)
class Lexeme:
    """One word, literal or symbol of a query, or its end."""

    kind: str  # The name of the group of _LEXEME that matched it.
    text: str = field(repr=False)
    key: str = field(repr=False)  # What the grammar matches: an upper-case word, a symbol, or nothing.
    span: Span


def _split_lexemes(text: str) -> list[Lexeme]:
    if len(text) > MAX_LENGTH:
        raise MalformedQuery(text, MAX_LENGTH, f"it is longer than {MAX_LENGTH:,} characters")
    lexemes = []
    for match in _LEXEME.finditer(text):
        kind = match.lastgroup or ""
        written = match[kind]
        if kind == "unexpected":
            cause = "a string is not closed" if written == "'" else "unexpected character"
            raise MalformedQuery(text, match.start(kind), cause)
        key = written.upper() if kind in ("word", "symbol") else ""
        lexemes.append(Lexeme(kind, written, key, Span(*match.span(kind))))
        if kind == "end":
            break
    return lexemes


class LexemeCursor:
    """A position in the lexemes of one query, which a parser moves forward."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._lexemes = _split_lexemes(text)
        self._keys = tuple([lexeme.key for lexeme in self._lexemes])
        self._index = 0
        self._depth = 0

    def peek(self, ahead: int = 0) -> Lexeme:
        try:
            return self._lexemes[self._index + ahead]
        except IndexError:
            return self._lexemes[-1]

    def at(self, *keys: str) -> bool:
        """Whether these words or symbols come next, in this order."""
        return self._keys[self._index : self._index + len(keys)] == keys

    def accept(self, *keys: str) -> bool:
        """Moves past these words or symbols if they come next, and returns whether they did."""
        end = self._index + len(keys)
        found = self._keys[self._index : end] == keys
        if found:
            self._index = end
        return found

    def expect(self, *choices: str) -> str:
        """Moves past any one of these words or symbols, and returns it. Raises if none comes next."""
        for key in choices:
            if self.accept(key):
                return key
        raise self.error("expected " + " or ".join(f"'{key}'" for key in choices))

    def expect_kind(self, kind: str, description: str) -> Lexeme:
        """Moves past a lexeme of this kind, and returns it. `description` names it in the error."""
        lexeme = self.peek()
        if lexeme.kind != kind:
            raise self.error(f"expected {description}")
        self._index += 1
        return lexeme

    def span_from(self, first: Lexeme) -> Span:
        return Span(first.span.start, self._lexemes[self._index - 1].span.end)

    def error(self, cause: str) -> MalformedQuery:
        return MalformedQuery(self._text, self.peek().span.start, cause)

    @contextmanager
    def parentheses(self, levels: int = 1) -> Iterator[None]:
        """Expects "(" before the block and ")" after it. They count as `levels` towards MAX_DEPTH."""
        if self._depth + levels > MAX_DEPTH:
            raise self.error("it is nested too deeply")
        self.expect("(")
        self._depth += levels
        yield
        self._depth -= levels
        self.expect(")")

    def decode(self, string: Lexeme, *, pattern: bool) -> str:
        """The value of a string lexeme. In a LIKE `pattern`, escaped wildcards stay escaped."""

        def unescape(match: re.Match[str]) -> str:
            if match[1]:
                return chr(int(match[1], 16))
            if pattern and match[2] in "%_\\":
                return match[0]
            if match[2].lower() not in _ESCAPED:
                position = string.span.start + 1 + match.start()
                raise MalformedQuery(self._text, position, "unknown escape sequence")
            return _ESCAPED[match[2].lower()]

        # \u escapes are UTF-16 units, so two of them may make one character.
        units = _ESCAPE.sub(unescape, string.text[1:-1]).encode("utf-16-le", "surrogatepass")
        return units.decode("utf-16-le", "surrogatepass")
