"""Notice a log in long format, whose rows belong to several sensors, and keep the rows of one."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.files.logs.header import normalise, time_kind
from trrbml.files.logs.instruments import LABEL_NAME
from trrbml.files.logs.numbers import is_missing, is_number
from trrbml.files.logs.source import Key, Row, Source, shown, toml_value

if TYPE_CHECKING:
    from trrbml.files.logs.layout import Layout

_ROWS_SAMPLED = 100
"""This many rows decide whether a column may hold labels."""
_OFTEN = 0.25
"""Interleaved sensors change the label, or repeat a time, in at least this share of the rows."""
_IN_TURN = 0.9
"""Sensors that are read in turn change it in at least this share."""
_FEW_LABELS = 6
"""Up to this many words in turn name sensors. More may be the days of the week."""
_CLOCK_LIKE = re.compile(r"\d\d?(:\d|h\d|\.\d\d\.)\d")
_JUMP = 5
"""The readings of two sensors differ by this many times the step in those of one."""
_LABELS_SHOWN = 4


@dataclass(frozen=True)
class Labels:
    """These are the cells of a column that may say which sensor each row belongs to."""

    name: str
    """This is the column's name, or else its position from 1."""
    cells: Sequence[str]

    @cached_property
    def _codes(self) -> tuple[list[str], np.ndarray]:
        seen: dict[str, int] = {}
        codes = [seen.setdefault(cell.strip(), len(seen)) for cell in self.cells]
        return list(seen), np.array(codes)

    def separate(self, rows: np.ndarray, times: np.ndarray, values: np.ndarray) -> bool:
        """Return whether the ``values`` in these ``rows`` come from several sensors."""
        known = ~np.isnan(values)
        if not self._recur(rows := rows[known]):
            return False
        codes, values = self._codes[1][rows], values[known]
        is_named, is_text = bool(LABEL_NAME.fullmatch(self.name)), self._is_text(rows)
        changes = codes[1:] != codes[:-1]
        in_turn = changes.mean() >= _IN_TURN
        is_few = is_text and len(self._distinct(rows)) <= _FEW_LABELS
        if (is_named and is_text) or (in_turn and (is_named or is_few)):
            return True
        if changes.mean() < _OFTEN:
            return False
        clashes = np.diff(times[known]) == 0
        if (is_named or is_text) and clashes.mean() >= _OFTEN and changes[clashes].all():
            return True
        order = np.argsort(codes, kind="stable")
        within = np.abs(np.diff(values[order]))[np.diff(codes[order]) == 0]
        jump = np.median(np.abs(np.diff(values))[changes])
        return bool(jump > _JUMP * np.median(within))

    def restart(self, rows: np.ndarray, before: int, after: int) -> bool:
        """Return whether another sensor's rows begin between two rows, where time turns back."""
        codes = self._codes[1]
        may_be = self._is_text(rows) or LABEL_NAME.fullmatch(self.name)
        return bool(may_be and self._recur(rows) and codes[before] != codes[after])

    def advice(self, rows: np.ndarray) -> dict[str, tuple[dict[str, str], str]]:
        """Return the key of [data] that keeps the first sensor in these rows, and the reason."""
        labels = self._distinct(rows)
        listed = ", ".join(map(shown, labels[:_LABELS_SHOWN]))
        listed += ", ..." * (len(labels) > _LABELS_SHOWN)
        reason = f"the log seems to be in long format, with rows for {listed}"
        return {"where": ({self.name: labels[0]}, reason)}

    def message(self, rows: np.ndarray) -> str:
        where, reason = self.advice(rows)["where"]
        return f"{reason}; keep one sensor with `where = {toml_value(where)}` in [data]"

    def _distinct(self, rows: np.ndarray) -> list[str]:
        return [self._codes[0][code] for code in np.unique(self._codes[1][rows])]

    def _recur(self, rows: np.ndarray) -> bool:
        labels = self._distinct(rows)
        return 1 < len(labels) <= (len(rows) + 1) // 2 and all(labels)

    def _is_text(self, rows: np.ndarray) -> bool:
        return not is_number(self.cells[rows[0]])


def may_be_labels(name: str, cells: Sequence[str]) -> bool:
    """Return whether a column's first cells are words, or numbers that could name sensors."""
    cells = [cell.strip() for cell in cells[:_ROWS_SAMPLED]]
    if not cells or is_missing(cells[0]) or _CLOCK_LIKE.match(cells[0]):
        return False
    if not time_kind(cells[0]):
        return True
    period = len(set(cells))
    recurs = sum(map(str.__eq__, cells[period:], cells))
    in_turn = 1 < period <= len(cells) / 2 and recurs >= _IN_TURN * (len(cells) - period)
    return in_turn or (all(map(str.isdecimal, cells)) and bool(LABEL_NAME.fullmatch(name)))


def keep_rows(
    source: Source, rows: Iterable[Row], layout: "Layout", key: Key, label: str
) -> Iterator[Row]:
    """Leave out the rows of data that have another label than ``label`` in the column ``key``.

    Rows without a time, and shifted ones with no known label, are passed on to be judged.
    """
    column, time = layout.index[key], layout.anchor
    wanted, matches = normalise(label), dict[str, bool]()
    for line, cells in rows:
        if max(column, time) < len(cells) and _is_timed(cells[time]):
            cell = cells[column]
            if cell not in matches and not (source.separator and layout.is_malformed(cells)):
                matches[cell] = normalise(cell) == wanted
            if not matches.get(cell, True):
                continue
        yield line, cells
    if not any(matches.values()):
        raise InputError(f"{source.name}: {no_such_label(key, label, map(normalise, matches))}")


def no_such_label(key: Key, label: str, known: Iterable[str]) -> str:
    """Word the error for a `where` that keeps no row."""
    return f"`where`: no row has {label!r} in the column {key!r}; {suggestion(label, known)}"


def _is_timed(cell: str) -> bool:
    return cell[:1].isdigit() or is_missing(cell) or time_kind(cell) is not None
