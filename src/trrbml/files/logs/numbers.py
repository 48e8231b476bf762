"""Parse numbers with either decimal mark or with thousands separators, and missing values."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import filterfalse, islice

import numpy as np

from trrbml.files.logs.instruments import MISSING_WORDS
from trrbml.files.logs.source import Source, shown

_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " '’\u00a0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_PYTHON = {
    mark: str.maketrans(mark + "−dD", ".-ee", other + _GROUPING)
    for mark, other in _OTHER_MARK.items()
}
_AMBIGUOUS = re.compile(r"\s*[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*")
"""In a number such as 1,234 the mark may be decimal or may separate thousands."""
_VOTES = 200
"""At most this many unambiguous cells decide the decimal mark."""
_BLOCK = 256
"""Cells are converted in blocks of this size, so that an odd cell slows only its own block."""


class NumericCell(str):
    """A workbook stores this cell as a number, so its decimal mark is not in question."""


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING_WORDS


def is_number(cell: str) -> bool:
    cell = cell.strip()
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def to_number(cell: str, mark: str) -> float:
    """Return the value of a cell: NaN if it is missing, and infinite if it is not a number."""
    if isinstance(cell, NumericCell):
        return float(cell)
    cell = cell.strip()
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    return math.nan if is_missing(cell) else math.inf


def infer_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of most of the cells that can be read in only one way."""
    unambiguous = filterfalse(_AMBIGUOUS.fullmatch, cells)
    votes = Counter(islice(filter(None, map(_only_mark, unambiguous)), _VOTES))
    return votes.most_common(1)[0][0] if votes else None


@dataclass(frozen=True)
class NumberReader:
    """This parses a column with the ``declared`` decimal mark, or its own, or else the file's."""

    source: Source
    declared: str | None
    nearby: Sequence[str]

    def read(self, cells: Sequence[str], lines: np.ndarray, column: str) -> np.ndarray:
        """Return the values of ``cells``, as `to_number` gives them."""
        text = "".join(cells)
        if "." not in text and "," not in text:
            return to_numbers(cells, ".")
        mark = (
            self.declared
            or infer_decimal_mark(cells)
            or self._mark_from_context(cells, lines, column)
        )
        values = to_numbers(cells, mark)
        if not self.declared and _OTHER_MARK[mark] in text:
            self._check_thousands(cells, lines, column, values, mark)
        return values

    def _mark_from_context(self, cells: Sequence[str], lines: np.ndarray, column: str) -> str:
        """Choose the decimal mark for a column whose own cells are all ambiguous."""
        unsure = next((i for i, cell in enumerate(cells) if _is_ambiguous(cell)), None)
        if unsure is None:
            return "."
        if mark := infer_decimal_mark(self.nearby):
            return mark
        cell, line = cells[unsure], lines[unsure]
        mark = "," if "," in cell else "."
        semicolons = self.source.separator == ";"
        if mark == "." and not semicolons:
            return mark
        if not semicolons or any(other.strip().lstrip("+-0").isdigit() for other in cells):
            raise self._ambiguous(cell, line, column)
        self._warn_of_guess(cell, line, column, mark)
        return mark

    def _check_thousands(
        self, cells: Sequence[str], lines: np.ndarray, column: str, values: np.ndarray, mark: str
    ) -> None:
        """Guard against a decimal mark of the other kind that passes for a thousands mark."""
        other = _OTHER_MARK[mark]
        large = np.flatnonzero(np.abs(values) >= 1000).tolist()
        grouped = [i for i in large if other in cells[i] and _is_ambiguous(cells[i])]
        if not grouped:
            return
        cell, line = cells[grouped[0]], lines[grouped[0]]
        rest = np.delete(values, grouped)
        rest = np.abs(rest[np.isfinite(rest)])
        if rest.size and rest.max() >= 100:
            return
        if (rest % 1).any():
            raise self._ambiguous(cell, line, column)
        self._warn_of_guess(cell, line, column, mark)

    def _ambiguous(self, cell: str, line: int, column: str) -> Exception:
        readings = " or ".join(f"{to_number(cell, mark):g}" for mark in ".,")
        cause = f'{shown(cell)} may be {readings}; set `decimal` to "." or "," in [data]'
        return self.source.error(line, cause, column)

    def _warn_of_guess(self, cell: str, line: int, column: str, mark: str) -> None:
        cause = f"{shown(cell)} is read as {to_number(cell, mark):g}"
        self.source.warn(line, f"{cause}; set `decimal` in [data] if that is wrong", column)


def _is_ambiguous(cell: str) -> bool:
    return not isinstance(cell, NumericCell) and _AMBIGUOUS.fullmatch(cell) is not None


def _only_mark(cell: str) -> str | None:
    if ("." not in cell and "," not in cell) or isinstance(cell, NumericCell):
        return None
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell.strip())]
    return marks[0] if len(marks) == 1 else None


def to_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """Apply `to_number` to each cell, through NumPy where that gives the same values."""
    values = np.empty(len(cells))
    for start in range(0, len(cells), _BLOCK):
        block = cells[start : start + _BLOCK]
        text = "\0".join(block)
        if _OTHER_MARK[mark] not in text and "_" not in text:
            with suppress(ValueError):
                plain = block if mark == "." else text.replace(mark, ".").split("\0")
                if "" in plain:
                    plain = [cell or "nan" for cell in plain]
                values[start : start + len(block)] = np.array(plain, float).reshape(len(block))
                continue
        values[start : start + len(block)] = [to_number(cell, mark) for cell in block]
    return values
