"""Split an Abaqus input file into cards: keyword lines, each with its options and data."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.text import mesh_bytes, numbers, row_lengths
from trrbml.files.text import utf8_or_cp1252

_SHELL = ("ELSET", "COMPOSITE", "NODAL THICKNESS", "SHELL THICKNESS")
_SET = ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
KEYWORDS: dict[str, tuple[str, ...]] = {
    "NODE": ("NSET", "INPUT", "SYSTEM"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT"),
    "NSET": ("NSET", *_SET),
    "ELSET": _SET,
    "SURFACE": ("NAME", "TYPE", "COMBINE", "CROP", "INTERNAL"),
    "INCLUDE": ("INPUT",),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART"),
    "SOLID SECTION": ("ELSET",),
    "SHELL SECTION": _SHELL,
    "SHELL GENERAL SECTION": _SHELL,
    "MEMBRANE SECTION": ("ELSET", "NODAL THICKNESS", "MEMBRANE THICKNESS"),
    "BEAM SECTION": ("ELSET", "SECTION"),
    "BEAM GENERAL SECTION": ("ELSET", "SECTION"),
    **dict.fromkeys(["ASSEMBLY", "END ASSEMBLY", "END PART", "END INSTANCE", "SYSTEM"], ()),
    **dict.fromkeys(["NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "TIE"], ()),
}
"""These keywords bear on the mesh, each with those of its parameters that do."""

_MAX_INCLUDES = 1000
_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_KEYWORD = re.compile(
    rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n"  # A line that ends in a comma goes on if a parameter follows.
    rb"(?=[ \t]*(?:[A-Za-z][\w ]*=|(?i:GENERATE|INTERNAL|UNSORTED)[ \t]*[,\n])))*[^\n]*)"
)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_EMPTY_FIELD = re.compile(rb",(?=[ \t]*,[ \t,]*[^\s,])")
_PLAIN = bytes.maketrans(b",dD", b" ee")


@dataclass
class Card:
    keyword: str
    options: dict[str, str]
    file: str
    """Messages begin with this name of the included file; it is empty for the main file."""
    line: int
    data: bytes

    @property
    def place(self) -> str:
        return f"{self.file}*{self.keyword} on line {self.line}"

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise InputError(f"{self.place}: {name}= is missing")
        return self.options[name]

    def choice(self, name: str, choices: Collection[str]) -> str:
        """Return an option's value, spelt out if it abbreviates one of these; else the first."""
        return _spelt_out(self.options.get(name, next(iter(choices))), choices, self.place)

    def numbers(self, dtype: type) -> np.ndarray:
        return numbers(self._plain(), dtype, self.place)

    def row_lengths(self) -> np.ndarray:
        """Return the count of numbers on each line that is not empty."""
        return row_lengths(self._plain())

    def rows(self) -> list[list[str]]:
        return [row for line in utf8_or_cp1252(self.data).split("\n") if (row := _fields(line))]

    def _plain(self) -> bytes:
        """Return the data with spaces for commas; an empty field in the middle of a line means
        zero.
        """
        return _EMPTY_FIELD.sub(b",0", self.data).translate(_PLAIN)


def read_cards(path: Path) -> list[Card]:
    """Return the cards of a file and of those that it includes."""
    cards: list[Card] = []
    text = mesh_bytes(path)  # This refuses the names on which `resolve` would raise.
    stack, includes = [(path.resolve(), _cards(text, ""))], 0
    while stack:
        if (card := next(stack[-1][1], None)) is None:
            stack.pop()
            continue
        name = card.option("INPUT") if card.keyword == "INCLUDE" else card.options.get("INPUT")
        if card.keyword == "":
            if cards:
                cards[-1].data += card.data
        elif card.keyword != "INCLUDE":
            cards.append(card)
        if name and card.keyword in ("INCLUDE", "NODE", "ELEMENT"):
            beside = stack[-1][0].parent / name
            try:
                included = beside if beside.is_file() else path.parent / name
                text = mesh_bytes(included)
            except (InputError, OSError) as error:
                raise InputError(f"{card.place}: {name!r}: {error}") from None
            includes += 1
            if includes > _MAX_INCLUDES or any(included.resolve() == p for p, _ in stack):
                raise InputError(f"{card.place}: {name!r} is included over and over")
            stack.append((included.resolve(), _cards(text + b"\n" + card.data, f"{name}: ")))
            card.data = b""
    return cards


def _cards(text: bytes, file: str) -> Iterator[Card]:
    """Split a file. The first card has no keyword: its data continue those of the file before."""
    text = _COMMENT.sub(b"\n", b"\n" + text.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    card, start, counted = Card("", {}, file, 0, b""), 0, 0
    for heading in _KEYWORD.finditer(text):
        card.data = text[start : heading.start()]
        line = card.line + text.count(b"\n", counted, heading.start() + 1)
        yield card
        keyword, *fields = _fields(utf8_or_cp1252(heading[1])) or ["*"]
        # Some converters close a file with *END, which abbreviates nothing.
        known = () if without_blanks(keyword) == "END" else KEYWORDS
        keyword = _spelt_out(keyword, known, f"{file}line {line}")
        card = Card(keyword, {}, file, line, b"")
        for key, _, value in (field.partition("=") for field in fields):
            card.options[_spelt_out(key, KEYWORDS.get(keyword, ()), card.place)] = value.strip()
        start, counted = heading.end(), heading.start() + 1
    card.data = text[start:]
    yield card


def _spelt_out(word: str, known: Collection[str], place: str) -> str:
    """Return the known word that this one stands for, or else the word itself in upper case.

    Abaqus ignores case and blanks, and takes any beginning of a word that no other word shares.
    """
    letters = without_blanks(word)
    found = [full for full in known if letters and without_blanks(full).startswith(letters)]
    if len(found) > 1:
        raise InputError(f"{place}: {word.strip()[:30]!r} may stand for {found[0]} or {found[1]}")
    return found[0] if found else " ".join(word.upper().split())


def without_blanks(word: str) -> str:
    return "".join(word.upper().split())


def _fields(line: str) -> list[str]:
    return [word for field in _FIELD.findall(line) if (word := field.replace('"', "").strip())]
