"""Locate the header, the columns and the data from the first rows of a file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from trrbml.errors import InputError
from trrbml.files.logs.dates import is_clock, is_date, split_timestamp
from trrbml.files.logs.header import is_data, named_columns, normalise, time_kind
from trrbml.files.logs.instruments import FRACTION_COLUMNS, OPTIONAL_NAME, TIME_NAME
from trrbml.files.logs.long_format import may_be_labels
from trrbml.files.logs.numbers import is_missing, is_number, to_number
from trrbml.files.logs.settings import Settings
from trrbml.files.logs.source import COMMENT_MARKS, Key, Row, Source, filled_width, shown

_TYPICAL_ROWS = 40
"""This many rows of data decide the usual width and the kind of time."""
_HEADER_ROWS = 4
"""A header has at most this many rows of names, units and the like."""
_TIME_PARTS = 6
"""With `date_format`, a time may be spread over this many columns, from the year to the second."""
_LABEL_COLUMNS = 6
"""At most this many columns are tested for the labels of long format."""


@dataclass(frozen=True)
class Layout:
    """A layout says where a file's header, columns and data are. Columns count from zero."""

    index: dict[Key, int]
    anchor: int
    """Each row of data has a value in this column: its time, if there is one."""
    time: tuple[int, ...]
    """The times are in this one column, or are spread over these, such as a date and a clock."""
    kind: str
    """Most times are of this kind: "date", "number" or "clock", or "row" if rows are counted."""
    preamble: list[list[str]]
    """These are the rows down to the header, which may be repeated further down."""
    header: list[str]
    titles: list[list[str]]
    """These are the header and the rows that go with it, the row of names first."""
    start: int
    """This is the first row that may hold data."""
    width: int
    last_numeric: int
    fraction: tuple[int, float] | None = None
    """This column holds parts of a second, in units of so many seconds."""
    labels: tuple[int, ...] = ()
    """These columns may say which sensor a row belongs to."""

    def is_malformed(self, cells: list[str]) -> bool:
        """Return whether cells are cut off or shifted. Notes and separators at the end may vary."""
        if len(cells) > self.width:
            return any(map(is_number, cells[self.last_numeric + 1 :]))
        if len(cells) < self.width:
            return len(cells) <= self.last_numeric or not cells[self.last_numeric].strip()
        return False

    def title(self, column: int) -> str:
        """Return the name of a column, which is empty if it has none."""
        name = normalise("".join(self.titles[0][column:][:1])) if self.titles else ""
        return name if column else name.lstrip("".join(COMMENT_MARKS) + " ") or name

    def name(self, column: int) -> str:
        """Return the name of a column, or else its position from 1."""
        return self.title(column) or str(column + 1)


def find_layout(
    source: Source, head: list[Row], columns: Sequence[Key], settings: Settings
) -> Layout:
    """Return the layout of a file whose first rows are ``head``."""
    if not any(filled_width(cells) for _, cells in head):
        raise InputError(f"{source.name}: there are no rows")
    keys = [*([] if settings.time is None else [settings.time]), *columns, *settings.labels()]
    top, index = _find_columns(source, head, keys)
    is_named = top >= 0
    kind, typical = _typical_rows(source, head, top + 1, index, settings)
    width = Counter(len(head[i][1]) for i in typical).most_common(1)[0][0]
    first = next(i for i in typical if len(head[i][1]) == width or source.separator is None)
    top = top if is_named else _unnamed_header(head, typical[0], width)
    header = head[top][1] if top >= 0 else []
    start = top + 1 if top >= 0 else _after_titles(source, head[: typical[0]], width)
    if source.separator is None:
        width = max(len(header), *(len(head[i][1]) for i in typical))
    _check_positions(source, head[first][0], index, width, header)

    rows = [cells for _, cells in head[first:] if len(cells) == width]
    last_numeric = _last_numeric(rows)
    if is_named and source.separator:
        _check_names_fit(source, head[top], head[first], last_numeric)
    else:
        _check_split_decimals(source, head, first, kind)
    anchor, time = _time_columns(head[first][1], index, settings)
    layout = Layout(
        index=index,
        anchor=anchor,
        time=time,
        kind="date" if len(time) > 1 and not settings.date_format else kind,
        preamble=[cells for _, cells in head[:start]],
        header=header,
        titles=_titles(head[: typical[0]], top, is_named, anchor),
        start=start,
        width=width,
        last_numeric=max([last_numeric, *index.values()]),
    )
    _check_above_header(source, head[: max(top, 0)], layout, kind)
    return _with_side_columns(layout, rows, [index[key] for key in columns])


def _find_columns(source: Source, head: list[Row], keys: list[Key]) -> tuple[int, dict[Key, int]]:
    """Return the row of the header, or -1 if no key is a name, and the column of each key."""
    index: dict[Key, int] = {key: key - 1 for key in keys if isinstance(key, int)}
    if not (names := [key for key in dict.fromkeys(keys) if isinstance(key, str)]):
        return -1, index
    top, named = named_columns(source, head, names)
    index.update(named.items())
    return top, index


def _typical_rows(
    source: Source, head: list[Row], start: int, index: dict[Key, int], settings: Settings
) -> tuple[str, list[int]]:
    """Return the usual kind of time, and the first rows with such a time.

    Rows that also have a reading are preferred.
    """
    if not any(filled_width(cells) for _, cells in head[start:]):
        raise source.error(head[start - 1][0], "there are no rows below the header")
    if settings.time is None:
        return "row", _rows_of_numbers(source, head, start)
    column, pattern = index[settings.time], settings.date_format
    rows = [i for i in range(start, len(head)) if 0 <= column < len(head[i][1])]
    for needs_reading in (True, False):
        found = (
            (i, kind)
            for i in rows
            if (kind := _kind_at(head[i][1], column, pattern))
            and (not needs_reading or _has_reading(head[i][1], column))
        )
        if kinds := dict(islice(found, _TYPICAL_ROWS)):
            usual = Counter(reversed(kinds.values())).most_common(1)[0][0]
            return usual, [i for i, kind in kinds.items() if kind == usual]
    if not rows:
        raise InputError(f"{source.name}: `time`: there is no column {settings.time!r}")
    line, cells = head[rows[len(rows) // 2]]
    raise source.error(line, _not_a_time(cells[column], pattern), repr(settings.time))


def _not_a_time(cell: str, pattern: str | None) -> str:
    if pattern:
        return f'{shown(cell)} does not match the `date_format` "{pattern}"'
    fix = "`date_format` states its spelling" if cell.strip() else "`spacing` takes its place"
    return f"{shown(cell)} is neither seconds nor a date, as `time` needs; in [data], {fix}"


def _rows_of_numbers(source: Source, head: list[Row], start: int) -> list[int]:
    """Return the first rows of data in a file without times: those of the usual shape."""
    rows = [i for i in range(start, len(head)) if any(map(is_number, head[i][1]))]
    rows = [i for i in rows if not head[i][1][0].lstrip().startswith(COMMENT_MARKS)]
    if not rows:
        raise InputError(f"{source.name}: there is no row with a number")
    sampled = rows[: _TYPICAL_ROWS * 5]
    shapes = {i: tuple(map(_is_word, head[i][1][:_TYPICAL_ROWS])) for i in sampled}
    usual = Counter(reversed(shapes.values())).most_common(1)[0][0]
    first = next(i for i in sampled if shapes[i] == usual)
    # Rows just above may differ by a note or a text for a missing reading; titles begin otherwise.
    while first - 1 in shapes and shapes[first - 1][0] == usual[0] and len(head[first - 1][1]) > 1:
        first -= 1
    return [i for i in sampled if i >= first][:_TYPICAL_ROWS]


def _is_word(cell: str) -> bool:
    return not (cell.strip()[:1].isdigit() or is_missing(cell) or time_kind(cell))


def _kind_at(cells: list[str], column: int, pattern: str | None) -> str | None:
    span = _matching_span(cells, column, pattern) if pattern else (column,)
    return time_kind(" ".join(cells[i].strip() for i in span), pattern)


def _matching_span(cells: list[str], column: int, pattern: str) -> tuple[int, ...]:
    """Return the neighbouring columns, ``column`` among them, that together match ``pattern``."""
    size = min(len(pattern.split()), _TIME_PARTS)
    spans = (
        tuple(range(start, start + length))
        for length in range(1, size + 1)
        for start in range(min(column, len(cells) - length), max(column - length, -1), -1)
    )
    matching = (s for s in spans if time_kind(" ".join(cells[i].strip() for i in s), pattern))
    return next(matching, (column,))


def _has_reading(cells: list[str], time: int) -> bool:
    return any(is_number(cell) for i, cell in enumerate(cells) if i != time)


def _is_names(cells: list[str], width: int) -> bool:
    words = [cell for cell in cells if not is_missing(cell)]
    return len(words) >= max(width // 2, min(width, 2)) and not any(map(time_kind, words))


def _unnamed_header(head: list[Row], first: int, width: int) -> int:
    """Return the last row of several words and no values above the data."""
    for i in reversed(range(first)):
        if _is_names(head[i][1], width):
            text = [cell.strip().lstrip("#%[( ") for cell in head[i][1] if not is_missing(cell)]
            return i if any(cell[:1].isalpha() for cell in text) else -1
    return -1


def _titles(above: list[Row], top: int, is_named: bool, anchor: int) -> list[list[str]]:
    """Return the rows of the header. Unless names were given, the fullest row comes first."""
    if top < 0:
        return []
    header = above[top][1]
    below = [cells for _, cells in above[top + 1 : top + _HEADER_ROWS] if not is_data(cells)]
    if is_named:
        return [header, *below]
    block = [cells for _, cells in above[max(top + 1 - _HEADER_ROWS, 0) : top + 1]]
    block = [cells for cells in block if len(cells) == len(header)]

    def merit(cells: list[str]) -> int:
        names_time = bool(TIME_NAME.search("".join(cells[anchor:][:1])))
        return len({cell for cell in cells if not is_missing(cell)}) + 2 * names_time

    block = [cells for cells in block if cells is header or _is_names(cells, len(header))]
    best = max(range(len(block)), key=lambda i: merit(block[i]))
    return [*block[best:], *below]


def _last_numeric(rows: list[list[str]]) -> int:
    last = -1
    for cells in rows:
        for i in range(len(cells) - 1, last, -1):
            if is_number(cells[i]) or (cells[i].strip() and is_missing(cells[i])):
                last = i
                break
    return last


def _after_titles(source: Source, above: list[Row], width: int) -> int:
    """Return the first row of data in a file without a header, skipping rows of one cell."""
    if width == 1:
        return 0
    start = next((i for i, (_, cells) in enumerate(above) if filled_width(cells) > 1), len(above))
    for line, cells in above[:start]:
        if cells and cells[0].strip()[:1].isdigit():
            source.warn(line, f"{shown(cells[0])} is taken for a title and left out")
    return start


def _time_columns(
    cells: list[str], index: dict[Key, int], settings: Settings
) -> tuple[int, tuple[int, ...]]:
    """Return the anchor, and the time's columns: two if a date and a clock are neighbours."""
    if settings.time is None:
        anchor = next(i for i, cell in enumerate(cells) if cell.strip() and not _is_word(cell))
        return anchor, (anchor,)
    time, pattern = index[settings.time], settings.date_format
    if pattern and len(span := _matching_span(cells, time, pattern)) > 1:
        return time, span
    for day, clock in ((time, time + 1), (time - 1, time), (time + 1, time), (time, time - 1)):
        inside = min(day, clock) >= 0 and max(day, clock) < len(cells)
        if inside and _is_bare_day(cells[day], pattern) and is_clock(cells[clock]):
            return time, (day, clock)
    return time, (time,)


def _is_bare_day(cell: str, pattern: str | None) -> bool:
    if pattern:
        return time_kind(cell, pattern) == "date" and not {"%H", "%I"} & _directives(pattern)
    return is_date(cell) and not split_timestamp(cell)[1]


def _directives(pattern: str) -> set[str]:
    return {pattern[i : i + 2] for i, char in enumerate(pattern) if char == "%"}


def _with_side_columns(layout: Layout, rows: list[list[str]], used: list[int]) -> Layout:
    """Add the columns that bear on the others: parts of a second, and labels of sensors."""
    beside = max(layout.time) + 1
    unit = FRACTION_COLUMNS.get(layout.title(beside).lower().strip("[]()"))
    if unit and layout.kind in ("date", "clock") and beside < layout.width and beside not in used:
        parts = [to_number(cells[beside], ".") * unit for cells in rows]
        if 2 * sum(0 <= part < 1 for part in parts) > len(parts) and not _counts_on(parts):
            layout = replace(layout, fraction=(beside, unit))
    taken = {*layout.time, *(layout.fraction or ())[:1]} if layout.kind != "row" else set()
    sample = [cells for cells in rows[: 3 * _TYPICAL_ROWS] if any(map(is_number, cells))]
    labels = (
        column
        for column, cells in enumerate(zip(*sample, strict=True))
        if column not in taken and may_be_labels(layout.title(column), cells)
    )
    return replace(layout, labels=tuple(islice(labels, _LABEL_COLUMNS)))


def _counts_on(parts: list[float]) -> bool:
    """Return whether milliseconds pass a second, as a running count of them does."""
    return sum(1 <= part < float("inf") for part in parts) > 1


def _check_positions(
    source: Source, line: int, index: dict[Key, int], width: int, header: list[str]
) -> None:
    for key, column in index.items():
        if not 0 <= column < max(width, filled_width(header)):
            raise source.error(
                line, f"there is no column {key}; the columns count from 1 to {width}"
            )


def _check_above_header(source: Source, above: list[Row], layout: Layout, kind: str) -> None:
    for line, cells in above:
        fits = layout.anchor < len(cells) == layout.width and is_data(cells)
        if fits and kind in ("row", time_kind(cells[layout.anchor])):
            source.warn(line, "this looks like data, but is above the header; left out")
            return


def _check_names_fit(source: Source, header: Row, first: Row, last_numeric: int) -> None:
    """Check that the header has a name for each cell, or names would select the wrong ones."""
    names, cells = filled_width(header[1]), len(first[1])
    if last_numeric >= len(header[1]) or (names > cells and source.separator == " "):
        raise source.error(first[0], _width_mismatch(source, header, cells))
    if not all(map(OPTIONAL_NAME.search, header[1][cells:names])):
        source.warn(first[0], f"{cells} cells for {names} names, which are matched from the left")


def _width_mismatch(source: Source, header: Row, width: int) -> str:
    cause = f"{width} cells, but the header on {source.line(header[0])} has {len(header[1])} names"
    if source.separator == ",":
        return f"{cause}; numbers with decimal commas need quotes or another `separator`"
    return f"{cause}; give each column one name, use positions instead of names, or set `separator`"


def _check_split_decimals(source: Source, head: list[Row], first: int, kind: str) -> None:
    """Warn if a short header, or a lone pair of numbers, suggests that commas are decimal."""
    line, cells = head[first]
    if source.separator != "," or any("." in cell for cell in cells[1:]):
        return
    names = len(head[first - 1][1]) if first else 0
    if 1 < names < filled_width(cells):
        source.warn(head[first - 1][0], _width_mismatch(source, head[first - 1], len(cells)))
    elif kind == "row" and names < 2 == len(cells) and "." not in cells[0]:
        cause = f"{shown(','.join(cells))} is read as two numbers"
        source.warn(line, f'{cause}; set `decimal` to "," in [data] if it is one')
