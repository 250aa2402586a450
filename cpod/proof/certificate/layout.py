"""The blocks that a certificate is made of. Every string is plain text, and no renderer adds a claim.

A name that a user chose has a cell to itself or ends a `Line`, so that right-to-left text cannot reorder a
sentence. page.html refers to these classes by name.
"""

from dataclasses import dataclass

from cpod.proof.summary import Colour, Line

# Both files contain this text, which is how an earlier certificate is told from someone's own file.
GENERATOR = "cpod certificate v1"


class Code(str):
    """Text for a fixed-width font: a digest or a command."""


@dataclass(frozen=True, slots=True)
class Paragraph:
    text: str


@dataclass(frozen=True, slots=True)
class Fields:
    """Rows of a label and a value."""

    rows: tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Table:
    """A table with headings. With `to_fill_in`, it is a form with room for handwriting."""

    columns: dict[str, int]  # Heading and percentage of the width.
    rows: tuple[tuple[str, ...], ...]
    to_fill_in: bool = False


@dataclass(frozen=True, slots=True)
class Items:
    """A numbered list."""

    texts: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Timeline:
    """Pairs of a time and what happened then."""

    events: tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Picture:
    """A key's fragments, drawn as tiles with the destroyed ones first.

    A line stands after the first `threshold` tiles: as many as had to be destroyed.
    """

    title: str
    tiles: tuple[tuple[int, bool], ...]  # The fragment's number, and whether it has a receipt.
    threshold: int
    threshold_label: str
    caption: str

    @property
    def per_row(self) -> int:
        return max(len(self.tiles), 5) if len(self.tiles) <= 8 else 20

    @property
    def has_room_for_words(self) -> bool:
        return self.per_row <= 8


TILE_WORDS = {True: "destroyed", False: "no receipt"}

Block = Paragraph | Fields | Table | Items | Timeline | Picture


@dataclass(frozen=True, slots=True)
class Section:
    title: str
    blocks: tuple[Block, ...]


@dataclass(frozen=True, slots=True)
class Certificate:
    """Everything that a certificate says. All before `sections` is the verdict, from summary.py."""

    title: str
    subtitle: str
    colour: Colour
    status: str
    headline: str
    concerns: tuple[Line, ...]
    parts: dict[str, tuple[Line, ...]]  # By heading.
    sections: tuple[Section, ...]
    footer: str
