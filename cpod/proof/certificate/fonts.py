"""Finds fonts on this machine for the characters that a PDF's built-in fonts lack."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fontTools.ttLib import TTFont  # type: ignore[import-untyped]

from cpod.proof.code_points import is_visible, is_western

_FOLDERS = (
    "/usr/share/fonts",
    "/usr/local/share/fonts",
    "~/.local/share/fonts",
    "/System/Library/Fonts",
    "/Library/Fonts",
    "C:/Windows/Fonts",
)
_PREFERRED = (
    "liberationsans-",
    "arial.",
    "dejavusans.",
    "notosans-",
    "notosanscjk",
    "arial unicode",
    "notosans",
)
# LastResort has a placeholder for every character, which would pass for a glyph.
_UNSUITABLE = re.compile("bold|italic|oblique|light|thin|black|condensed|narrow|emoji|lastresort")
_NO_EMBEDDING = 0x0302  # Of OS/2 fsType: restricted licence, no subsetting, bitmaps only.
# Scripts whose letters join, stack or change places: Hebrew to Myanmar, Jamo, and the later Brahmic blocks.
_COMPLEX = re.compile("[\u0590-\u109f\u1100-\u11ff\u1700-\u1cff\ua800-\uabff\U00011000-\U00011fff]")

logging.getLogger("fontTools").setLevel(logging.ERROR)  # It warns of each table that a subset leaves out.


@dataclass(frozen=True, slots=True)
class FontChoice:
    """The fonts for one text, the main one first, and the characters of the text that they can draw."""

    files: tuple[Path, ...]
    characters: frozenset[str]

    def can_draw(self, character: str) -> bool:
        return character in self.characters if self.files else is_western(character)


def choose_fonts(text: str) -> FontChoice:
    """Chooses one font for the whole text if there is one, and otherwise several.

    A choice without files means the PDF's built-in fonts: they are enough, or nothing better was found.
    """
    wanted = {each for each in text if is_visible(each) and (can_shape() or not needs_shaping(each))}
    missing = {each for each in wanted if not is_western(each)}
    files: list[Path] = []
    if missing:
        wanted |= set("[U+]0123456789ABCDEF ")
        for file in _candidates():
            if wanted <= _characters(file):
                return FontChoice((file,), frozenset(wanted))
            if missing & _characters(file):
                files.append(file)
                missing -= _characters(file)
    if files:  # A font for one script may have no Latin letters.
        latin = {each for each in wanted if each.isascii()}
        main = next((file for file in (*files, *_candidates()) if latin <= _characters(file)), None)
        files = list(dict.fromkeys([main, *files])) if main else []
    return FontChoice(tuple(files), frozenset(each for file in files for each in wanted & _characters(file)))


def needs_shaping(character: str) -> bool:
    """Whether setting one glyph after another, left to right, would misspell the text."""
    return (
        unicodedata.bidirectional(character) in ("R", "AL", "AN")
        or unicodedata.category(character).startswith("M")
        or bool(_COMPLEX.match(character))
    )


@cache
def can_shape() -> bool:
    """Whether the optional text shaper is installed."""
    return find_spec("uharfbuzz") is not None


def _candidates() -> tuple[Path, ...]:
    """Returns the font files in $CPOD_FONTS, or else in the usual folders, the preferred ones first."""
    configured = os.environ.get("CPOD_FONTS")
    return _fonts_in(_FOLDERS if configured is None else tuple(filter(None, configured.split(os.pathsep))))


@cache
def _fonts_in(folders: tuple[str, ...]) -> tuple[Path, ...]:
    def rank(file: Path) -> tuple[list[bool], Path]:
        return [not file.name.lower().startswith(start) for start in _PREFERRED], file

    return tuple(sorted((file for folder in folders for file in _find_font_files(folder)), key=rank))


def _find_font_files(folder: str) -> Iterator[Path]:
    for parent, _, names in os.walk(os.path.expanduser(folder)):  # noqa: PTH111 - raises nothing without a home
        for name in names:
            if name.lower().endswith((".ttf", ".otf", ".ttc")) and not _UNSUITABLE.search(name.lower()):
                yield Path(parent, name)


@cache
def _characters(file: Path) -> frozenset[str]:
    """Returns the characters that a font has, or none if it is damaged or may not be embedded."""
    try:
        with file.open("rb") as stream:
            font = TTFont(stream, fontNumber=0, lazy=True)
            if font["OS/2"].fsType & _NO_EMBEDDING or not ("glyf" in font or "CFF " in font):
                return frozenset()
            return frozenset(map(chr, font.getBestCmap()))
    except Exception:  # A damaged font fails in many ways, and is then just not a candidate.
        return frozenset()
