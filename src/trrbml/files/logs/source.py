"""A source gives the rows of a text file or a sheet, and words messages that point into it."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from trrbml.errors import InputError

Key = str | int
"""A column is given by its name in the header or by its 1-based position."""
Row = tuple[int, list[str]]
"""A row is a 1-based line number and that line's cells."""

COMMENT_MARKS = ("#", "%", "//", "!", "*", ";")
_SHOWN = 40
"""A message quotes at most this many characters of a cell."""


@dataclass
class Source:
    """A source's rows can be iterated once. A sheet has no ``separator``."""

    name: str
    rows: Iterator[Row]
    separator: str | None
    warnings: list[str] = field(default_factory=list)
    advice: dict[str, tuple[Any, str]] = field(default_factory=dict)
    """These keys of [data] would settle a doubt. Each has its value, and the doubt in words."""
    sheet: str | None = None
    """This is the sheet's title, in a workbook that has several."""

    def line(self, line: int) -> str:
        return f"{'line' if self.separator else 'row'} {line}"

    def error(self, line: int, cause: str, column: str | None = None) -> InputError:
        return InputError(self._message(line, cause, column))

    def warn(self, line: int, cause: str, column: str | None = None) -> None:
        self.warnings.append(self._message(line, cause, column))

    def _message(self, line: int, cause: str, column: str | None) -> str:
        place = f", column {column}" if column else ""
        return f"{self.name}, {self.line(line)}{place}: {cause}"


def shown(cell: str) -> str:
    """Return a cell in quotes, short enough for a message."""
    cell = cell.strip()
    return repr(cell if len(cell) <= _SHOWN else cell[:_SHOWN] + "...")


def toml_value(value: Any) -> str:
    """Write the value of a key as a problem file would have it."""
    if isinstance(value, Mapping):
        keys = [key if re.fullmatch(r"[\w-]+", key, re.ASCII) else toml_value(key) for key in value]
        pairs = map(" = ".join, zip(keys, map(toml_value, value.values()), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if not isinstance(value, str):
        return str(value)
    text = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)


def filled_width(cells: list[str]) -> int:
    """Return the number of cells, less the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width
