"""What a certificate is made of. Every string is plain text, and neither renderer adds a claim of its own.

A name that a user chose has a cell to itself, so that right-to-left text cannot reorder a sentence.
"""

from dataclasses import dataclass

# Both files carry this in the clear, which is how an earlier edition is told from someone's own file.
GENERATOR = "cpod certificate v1"


class Code(str):
    """Text for a fixed-width font: a digest or a command."""


@dataclass(frozen=True, slots=True)
class Paragraph:
    text: str


@dataclass(frozen=True, slots=True)
class Fields:
    rows: tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Table:
    columns: dict[str, int]  # Heading and percentage of the width.
    rows: tuple[tuple[str, ...], ...]
    to_fill_in: bool = False


@dataclass(frozen=True, slots=True)
class Items:
    texts: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Timeline:
    events: tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Picture:
    """A tile per fragment, the destroyed ones first, and a line after as many as had to be destroyed."""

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
    title: str
    subtitle: str
    valid: bool
    headline: str
    findings: tuple[str, ...]
    subject: Fields
    sections: tuple[Section, ...]
    footer: str
