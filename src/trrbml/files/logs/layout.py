"""Locate the header, the columns and the data from the first rows of a file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from trrbml.errors import InputError
from trrbml.files.logs.dates import is_clock, is_date, split_timestamp
from trrbml.files.logs.header import is_data, named_columns, time_kind
from trrbml.files.logs.numbers import is_missing, is_number
from trrbml.files.logs.source import Row, Source, filled_width, shown

Key = str | int
"""A column is given by its name in the header or by its 1-based position."""

_TYPICAL_ROWS = 40
"""This many rows of data decide the usual width and the kind of time."""


@dataclass(frozen=True)
class Layout:
    """A layout says where a file's header, columns and data are. Columns count from zero."""

    index: dict[Key, int]
    time: tuple[int, ...]
    """The times are in this one column, or in a column of dates and one of times of day."""
    kind: str
    """Most times are of this kind: "date", "number" or "clock"."""
    preamble: list[list[str]]
    """These are the rows down to the header, which may be repeated further down."""
    header: list[str]
    start: int
    """This is the first row that may hold data."""
    width: int
    last_numeric: int

    def is_malformed(self, cells: list[str]) -> bool:
        """Return whether cells are cut off or shifted. Notes and separators at the end may vary."""
        if len(cells) > self.width:
            return any(map(is_number, cells[self.last_numeric + 1 :]))
        if len(cells) < self.width:
            return len(cells) <= self.last_numeric or not cells[self.last_numeric].strip()
        return False


def find_layout(source: Source, head: list[Row], time: Key, columns: Sequence[Key]) -> Layout:
    """Return the layout of a file whose first rows are ``head``."""
    if not any(filled_width(cells) for _, cells in head):
        raise InputError(f"{source.name}: there are no rows")
    keys = list(dict.fromkeys([time, *columns]))
    names = [key for key in keys if isinstance(key, str)]
    index: dict[Key, int] = {key: key - 1 for key in keys if isinstance(key, int)}
    top = -1
    if names:
        top, named = named_columns(source, head, names)
        index.update(named.items())
    kind, typical = _typical_rows(source, head, top + 1, time, index[time])
    width = Counter(len(head[i][1]) for i in typical).most_common(1)[0][0]
    first = next(i for i in typical if len(head[i][1]) == width or source.separator is None)
    if not names:
        top = _unnamed_header(head, typical[0], width)
    header = head[top][1] if top >= 0 else []
    start = top + 1 if top >= 0 else _after_titles(source, head[: typical[0]])
    if source.separator is None:
        width = max(len(header), *(len(head[i][1]) for i in typical))
    for key in keys:
        if not 0 <= index[key] < max(width, filled_width(header)):
            cause = f"there is no column {key}; the columns count from 1 to {width}"
            raise source.error(head[first][0], cause)

    last_numeric = _last_numeric([cells for _, cells in head[first:] if len(cells) == width])
    if names and source.separator:
        _check_names_fit(source, head[top], head[first], last_numeric)
    elif first:
        _check_split_decimals(source, head[first - 1], head[first][1])
    above = [i for i in range(max(top, 0)) if _looks_like(head[i][1], index[time], kind, width)]
    if above:
        source.warn(head[above[0]][0], "this looks like data, but is above the header; left out")
    stamp = _time_columns(head[first][1], index[time])
    return Layout(
        index=index,
        time=stamp,
        kind="date" if len(stamp) > 1 else kind,
        preamble=[cells for _, cells in head[:start]],
        header=header,
        start=start,
        width=width,
        last_numeric=max(last_numeric, *index.values()),
    )


def _typical_rows(
    source: Source, head: list[Row], start: int, time: Key, column: int
) -> tuple[str, list[int]]:
    """Return the usual kind of time, and the first rows with such a time.

    Rows that also have a reading are preferred.
    """
    rows = [i for i in range(start, len(head)) if 0 <= column < len(head[i][1])]
    for needs_reading in (True, False):
        found = (
            (i, kind)
            for i in rows
            if (kind := time_kind(head[i][1][column]))
            and (not needs_reading or _has_reading(head[i][1], column))
        )
        if kinds := dict(islice(found, _TYPICAL_ROWS)):
            usual = Counter(reversed(kinds.values())).most_common(1)[0][0]
            return usual, [i for i, kind in kinds.items() if kind == usual]
    if not any(filled_width(cells) for _, cells in head[start:]):
        raise source.error(head[start - 1][0], "there are no rows below the header")
    if not rows:
        raise InputError(f"{source.name}: `time`: there is no column {time!r}")
    line, cells = head[rows[len(rows) // 2]]
    cause = f"{shown(cells[column])} is neither seconds nor a date, as `time` needs"
    raise source.error(line, cause, repr(time))


def _has_reading(cells: list[str], time: int) -> bool:
    return any(is_number(cell) for i, cell in enumerate(cells) if i != time)


def _looks_like(cells: list[str], time: int, kind: str, width: int) -> bool:
    return time < len(cells) == width and time_kind(cells[time]) == kind and is_data(cells)


def _unnamed_header(head: list[Row], first: int, width: int) -> int:
    """Return the last row of several words and no values above the data."""
    for i in reversed(range(first)):
        words = [cell for cell in head[i][1] if not is_missing(cell)]
        if len(words) >= max(width // 2, 2) and not any(map(time_kind, words)):
            return i if any(cell.strip()[0].isalpha() for cell in words) else -1
    return -1


def _last_numeric(rows: list[list[str]]) -> int:
    last = -1
    for cells in rows:
        for i in range(len(cells) - 1, last, -1):
            if is_number(cells[i]) or (cells[i].strip() and is_missing(cells[i])):
                last = i
                break
    return last


def _after_titles(source: Source, above: list[Row]) -> int:
    """Return the first row of data in a file without a header, skipping rows of one cell."""
    start = next((i for i, (_, cells) in enumerate(above) if filled_width(cells) > 1), len(above))
    for line, cells in above[:start]:
        if cells and cells[0].strip()[:1].isdigit():
            source.warn(line, f"{shown(cells[0])} is taken for a title and left out")
    return start


def _check_names_fit(source: Source, header: Row, first: Row, last_numeric: int) -> None:
    """Check that the header has a name for each cell, or names would select the wrong ones."""
    names, cells = filled_width(header[1]), len(first[1])
    if last_numeric >= len(header[1]) or (names > cells and source.separator == " "):
        raise source.error(first[0], _width_mismatch(source, header, cells))
    if names > cells:
        source.warn(first[0], f"{cells} cells for {names} names, which are matched from the left")


def _width_mismatch(source: Source, header: Row, width: int) -> str:
    cause = f"{width} cells, but the header on {source.line(header[0])} has {len(header[1])} names"
    if source.separator == ",":
        return f"{cause}; numbers with decimal commas need quotes or another separator"
    return f"{cause}; give each column one name, or use positions instead of names"


def _check_split_decimals(source: Source, above: Row, cells: list[str]) -> None:
    """Warn if a short header suggests that decimal commas were taken for separators."""
    short = 1 < len(above[1]) < filled_width(cells)
    if short and source.separator == "," and not any("." in cell for cell in cells[1:]):
        source.warn(above[0], _width_mismatch(source, above, len(cells)))


def _time_columns(cells: list[str], time: int) -> tuple[int, ...]:
    """Return the time column, or both columns if a date and a time of day are neighbours."""
    for day, clock in ((time, time + 1), (time - 1, time), (time + 1, time), (time, time - 1)):
        inside = min(day, clock) >= 0 and max(day, clock) < len(cells)
        if (
            inside
            and is_date(cells[day])
            and not split_timestamp(cells[day])[1]
            and is_clock(cells[clock])
        ):
            return day, clock
    return (time,)
