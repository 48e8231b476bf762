"""Split an Abaqus input file into cards: keyword lines, each with its options and data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.text import mesh_bytes, numbers
from trrbml.files.text import utf8_or_cp1252

_MAX_INCLUDES = 1000
_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)")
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

    def numbers(self, dtype: type) -> np.ndarray:
        return numbers(self._plain(), dtype, self.place)

    def row_lengths(self) -> np.ndarray:
        """Return the count of numbers on each line that is not empty."""
        text = np.frombuffer(b"\n" + self._plain(), np.uint8)
        starts = np.flatnonzero((text[:-1] <= ord(" ")) & (text[1:] > ord(" ")))
        lengths = np.diff(np.searchsorted(starts, np.flatnonzero(text == 10)), append=len(starts))
        return lengths[lengths > 0]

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
        pairs = (field.partition("=") for field in fields)
        options = {key.strip().upper(): value.strip() for key, _, value in pairs}
        card = Card(" ".join(keyword.upper().split()), options, file, line, b"")
        start, counted = heading.end(), heading.start() + 1
    card.data = text[start:]
    yield card


def _fields(line: str) -> list[str]:
    return [word for field in _FIELD.findall(line) if (word := field.replace('"', "").strip())]
