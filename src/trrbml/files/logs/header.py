"""Find columns by the names in a header."""

import unicodedata
from collections.abc import Iterable

from trrbml.errors import InputError, suggestion
from trrbml.files.logs.dates import is_clock, is_date, respell
from trrbml.files.logs.numbers import is_missing, is_number
from trrbml.files.logs.source import COMMENT_MARKS, Row, Source
from trrbml.files.text import misdecoded_forms

_CELLS_SAMPLED = 40
"""This many cells of a row decide whether it holds data."""
_DATA_ABOVE_HEADER = 100
"""The search for the header ends after this many rows of data."""


def time_kind(cell: str, pattern: str | None = None) -> str | None:
    """Return which of "date", "number" and "clock" a cell is, if any.

    Given the ``pattern`` of `date_format`, the cell must match it.
    """
    if pattern:
        cell = respell(cell, pattern)
    if is_date(cell):
        return "date"
    return "number" if is_number(cell) else "clock" if is_clock(cell) else None


def is_data(cells: list[str]) -> bool:
    """Return whether a row has more values than words."""
    filled = [cell for cell in cells[:_CELLS_SAMPLED] if not is_missing(cell)]
    values = sum(time_kind(cell) is not None for cell in filled)
    return values > 1 and 2 * values > len(filled)


def normalise(name: str) -> str:
    """Remove the invisible differences from a name: its Unicode form and extra spaces."""
    name = unicodedata.normalize("NFKC", name.replace("º", "°").replace("\u200b", ""))
    return " ".join(name.split())


class Names:
    """This class finds names in a row, even after a comment mark or in another code page."""

    def __init__(self, names: Iterable[str]) -> None:
        self._spellings = {
            name: [normalise(name), *map(normalise, misdecoded_forms(name))] for name in names
        }

    def __len__(self) -> int:
        return len(self._spellings)

    def positions(self, cells: list[str]) -> dict[str, list[int]]:
        """Return the columns of each name that the row has."""
        found: dict[str, list[int]] = {}
        for i, cell in enumerate(map(normalise, cells)):
            bare = cell if i else cell.lstrip("".join(COMMENT_MARKS) + " ")
            for form in {cell, bare, bare.strip("'")}:
                found.setdefault(form, []).append(i)
        return {
            name: places
            for name, spellings in self._spellings.items()
            if (places := next(filter(None, map(found.get, spellings)), None))
        }


def named_columns(source: Source, head: list[Row], names: list[str]) -> tuple[int, dict[str, int]]:
    """Return the header, and the column of each name in it or in a row of the same width next to
    it.
    """
    wanted = Names(names)
    top = _best_row(head, wanted)
    block = []
    if top >= 0:
        near, width = head[max(top - 2, 0) : top + 3], len(head[top][1])
        block = [head[top], *(row for row in near if len(row[1]) == width and not is_data(row[1]))]
    index: dict[str, int] = {}
    for line, cells in block:
        for name, (column, *others) in wanted.positions(cells).items():
            if others and name not in index:
                cause = f"columns {column + 1} and {others[0] + 1} are both named {name!r}"
                raise source.error(line, f"{cause}; give the position instead of the name")
            index.setdefault(name, column)
    for name in names:
        if name not in index:
            raise _unknown(source, head, block, name)
    return top, index


def _best_row(head: list[Row], wanted: Names) -> int:
    """Return the row with most of the names. Of several, the last that comes before the data."""
    best, most, data = -1, 0, 0
    for i, (_, cells) in enumerate(head):
        has_values = is_data(cells)
        data += has_values
        if (has_values and most == len(wanted)) or data > _DATA_ABOVE_HEADER:
            break
        count = len(wanted.positions(cells))
        as_good = count == most > 0 and not has_values and len(cells) >= len(head[best][1])
        if count > most or (as_good and not (data and is_data(head[i - 1][1]))):
            best, most = i, count
    return best


def _unknown(source: Source, head: list[Row], block: list[Row], name: str) -> InputError:
    if not block:
        end = next((i for i, (_, cells) in enumerate(head) if is_data(cells)), 1)
        widest = max((len(cells) for _, cells in head[:end]), default=0)
        block = [row for row in head[:end] if len(row[1]) == widest]
    if not block:
        cause = f"there is no header to find the column {name!r} in; give its position, from 1"
        return source.error(head[0][0], cause)
    known = [normalise(cell)[:80] for _, cells in block for cell in cells if cell.strip()]
    begun = [cell for cell in known if cell.lower().startswith(name.lower() + " ")]
    hint = f"did you mean {begun[0]!r}?" if begun else suggestion(name, known)
    return source.error(block[0][0], f"there is no column {name!r}; {hint}")
