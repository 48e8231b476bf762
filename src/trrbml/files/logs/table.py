"""Gather the cells that were asked for, in one pass over the rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from trrbml.errors import InputError
from trrbml.files.logs.header import Names, normalise, time_kind
from trrbml.files.logs.layout import Layout
from trrbml.files.logs.long_format import Labels, keep_rows
from trrbml.files.logs.numbers import is_missing, to_numbers
from trrbml.files.logs.settings import Settings
from trrbml.files.logs.source import COMMENT_MARKS, Key, Row, Source, filled_width
from trrbml.files.logs.units import named_unit
from trrbml.limits import check_memory

_BYTES_PER_CELL = 80
"""A cell takes about this much memory as a Python string."""
_CELLS_BETWEEN_CHECKS = 2_000_000
_UNIT_IN_COMMENT = re.compile(
    r"\b(?:time|zeit|t)(?: ?[(\[/]| (?:is )?in |[ _]units?\b\W+)[^\W\d]+[)\]]?", re.IGNORECASE
)


@dataclass(frozen=True)
class Table:
    """A table holds every row that may have data, still as text."""

    source: Source
    layout: Layout
    lines: np.ndarray
    time_label: str
    times: list[str]
    columns: dict[Key, list[str]]
    labels: list[Labels]
    fraction_cells: list[str]
    malformed: dict[int, str]
    """This maps each row whose cells are shifted or cut off to a message that says so."""
    untimed: dict[int, list[str]]
    """This maps each row that plainly has no time to all of its cells."""
    new_header: int | None
    """This is the first row that repeats the header with the columns in another order."""

    def error(self, row: int, cause: str) -> InputError:
        """Return an error about the time of a row."""
        return self.source.error(self.lines[row], cause, self.time_label)

    def warn(self, row: int, cause: str) -> None:
        """Warn about the time of a row."""
        self.source.warn(self.lines[row], cause, self.time_label)

    def time_titles(self) -> list[str]:
        """Return what the header and its rows of units, or else comments, say of the times."""
        at = self.layout.anchor
        units = [cells[at] for cells in self.layout.titles[1:] if at < len(cells)]
        titles = [self.layout.title(at), *units]
        if any(named_unit(title) is not None for title in titles):
            return titles
        lines = (" ".join(cells[:20]).strip() for cells in self.layout.preamble)
        comments = "\n".join(line for line in lines if line.startswith(COMMENT_MARKS))
        return _UNIT_IN_COMMENT.findall(comments)[:1]

    def fractions(self) -> np.ndarray | None:
        """Return the seconds that a column of milliseconds adds to each time, if there is one."""
        if self.layout.fraction is None:
            return None
        seconds = to_numbers(self.fraction_cells, ".") * self.layout.fraction[1]
        seconds[np.isnan(seconds)] = 0
        return np.where((seconds >= 0) & (seconds < 1), seconds, np.nan)


def gather(
    source: Source, rows: Iterable[Row], layout: Layout, keys: Sequence[Key], settings: Settings
) -> Table:
    """Collect the time and the columns ``keys``, without empty rows and repeated headers."""
    for key, label in settings.labels().items():
        rows = keep_rows(source, rows, layout, key, label)
    fraction = layout.fraction[:1] if layout.fraction else ()
    targets = sorted({*layout.index.values(), *layout.time, *layout.labels, *fraction})
    odd = _OddRows(source, layout, settings)
    lines, cells = _pick(source, rows, layout, targets, odd)
    if not lines:
        raise InputError(f"{source.name}: there are no rows of data")
    stamps = [cells[column] for column in layout.time]
    return Table(
        source=source,
        layout=layout,
        lines=np.array(lines),
        time_label="" if settings.time is None else repr(settings.time),
        times=stamps[0] if len(stamps) == 1 else list(map(_joined_time, *stamps)),
        columns={key: _without(settings.missing_texts(), cells[layout.index[key]]) for key in keys},
        labels=[Labels(layout.name(column), cells[column]) for column in layout.labels],
        fraction_cells=cells[fraction[0]] if fraction else [],
        malformed=odd.malformed,
        untimed=odd.untimed,
        new_header=odd.new_header,
    )


def _pick(
    source: Source, rows: Iterable[Row], layout: Layout, targets: list[int], odd: "_OddRows"
) -> tuple[list[int], dict[int, list[str]]]:
    """Return the lines of the rows that are kept, and their cells in the columns ``targets``."""
    pick, picked = itemgetter(*targets, targets[-1]), list[str]()  # Always a tuple.
    needed = targets[-1] + 1
    usual = layout.width if needed <= layout.width else -1
    at, batch = layout.anchor, _CELLS_BETWEEN_CHECKS // len(targets) + 1
    lines: list[int] = []
    for line, cells in rows:
        if len(cells) != usual or not cells[at].lstrip(" -")[:1].isdigit():
            if not odd.admit(len(lines), cells):
                continue
            cells = cells + [""] * (needed - len(cells))
        lines.append(line)
        picked += pick(cells)
        if not len(lines) % batch:
            check_memory(source.name, 2 * _CELLS_BETWEEN_CHECKS * _BYTES_PER_CELL)
    return lines, {column: picked[i :: len(targets) + 1] for i, column in enumerate(targets)}


class _OddRows:
    """This sorts the rows that are not plainly data, and records what is wrong with them."""

    def __init__(self, source: Source, layout: Layout, settings: Settings) -> None:
        self._layout, self._is_sheet = layout, source.separator is None
        self._pattern, self._missing = settings.date_format, settings.missing_texts()
        self._headers = {_signature(cells) for cells in layout.preamble}
        self._serial: list[str] = []
        self.malformed: dict[int, str] = {}
        self.untimed: dict[int, list[str]] = {}
        self.new_header: int | None = None

    def admit(self, row: int, cells: list[str]) -> bool:
        """Return whether the cells become this row of the table."""
        layout = self._layout
        if not self._has_time(row, cells):
            if self._is_blank_or_header(row, cells):
                return False
            if row and self.new_header is None and _moves_a_column(cells, layout):
                self.new_header = row
            self.untimed[row] = cells
        is_sparse = self._is_sheet and len(cells) < layout.width  # It omits empty cells at the end.
        if not (is_sparse or self._has_serial_number(row, cells)) and layout.is_malformed(cells):
            self.malformed[row] = (
                f"{len(cells)} cell{'s' * (len(cells) > 1)} where other rows have "
                f"{layout.width}, so the row is shifted or cut off"
            )
        return True

    def _has_serial_number(self, row: int, cells: list[str]) -> bool:
        """Return whether a row has named extra cells, as Lascar adds to the first of each run."""
        extra = cells[self._layout.width :]
        if not row and len(cells) <= filled_width(self._layout.header):
            self._serial = extra
        return bool(extra) and extra == self._serial

    def _has_time(self, row: int, cells: list[str]) -> bool:
        layout = self._layout
        if layout.kind == "row":
            return self._is_counted(row, cells)
        if max(layout.time) >= len(cells) and (self._pattern or layout.anchor >= len(cells)):
            return False
        columns = layout.time if self._pattern else [layout.anchor]
        return time_kind(" ".join(cells[i].strip() for i in columns), self._pattern) is not None

    def _is_counted(self, row: int, cells: list[str]) -> bool:
        """Return whether `spacing` counts a row. It does so even if all readings are missing."""
        anchor = "".join(cells[self._layout.anchor :][:1]).strip()
        if anchor[:1].isdigit() or time_kind(anchor):
            return True
        if "".join(cells).lstrip().startswith(COMMENT_MARKS) and not is_missing(cells[0]):
            return False
        if not self._is_absent(anchor) or (any(cells) and _signature(cells) in self._headers):
            return False
        if row and (self._is_sheet or len(cells) == self._layout.width):
            return self._layout.width > 1 or bool(anchor)
        is_absent = bool(filled_width(cells)) and all(map(self._is_absent, cells))
        return is_absent or any(map(time_kind, cells))

    def _is_absent(self, cell: str) -> bool:
        return is_missing(cell) or cell.strip().lower() in self._missing

    def _is_blank_or_header(self, row: int, cells: list[str]) -> bool:
        if not row and not any(char.isdigit() for cell in cells for char in cell):
            self._headers.add(_signature(cells))
        return all(map(is_missing, cells)) or _signature(cells) in self._headers


def _without(missing: set[str], cells: list[str]) -> list[str]:
    return ["" if cell.strip().lower() in missing else cell for cell in cells] if missing else cells


def _joined_time(first: str, *others: str) -> str:
    """Join the parts of a timestamp. An empty time of day is made unreadable, not midnight."""
    if not first.strip():
        return " ".join(others)
    return " ".join([first.strip(), *(cell.strip() or "??:??" for cell in others)])


def _signature(cells: list[str]) -> tuple[str, ...]:
    return tuple(map(normalise, cells[: filled_width(cells)]))


def _moves_a_column(cells: list[str], layout: Layout) -> bool:
    used = set(layout.index.values())
    places = {name: i for i, name in enumerate(layout.header) if i in used and name.strip()}
    found = Names(places).positions(cells)
    is_header = len(cells) > 1 and len(found) >= min(len(places), 2)
    return is_header and any(places[name] not in columns for name, columns in found.items())
