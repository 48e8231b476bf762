"""A source gives the rows of a text file or a sheet, and words messages that point into it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from trrbml.errors import InputError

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


def filled_width(cells: list[str]) -> int:
    """Return the number of cells, less the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width
