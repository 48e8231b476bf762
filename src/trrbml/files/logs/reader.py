"""Read a log file into times and columns of readings."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from trrbml import limits
from trrbml.errors import InputError, prefix_errors
from trrbml.files.logs.dates import ORDERS
from trrbml.files.logs.delimited import open_text
from trrbml.files.logs.layout import Key, Layout, find_layout
from trrbml.files.logs.numbers import NumberReader
from trrbml.files.logs.selection import select_rows
from trrbml.files.logs.source import Row, Source, shown
from trrbml.files.logs.table import Table, gather
from trrbml.files.logs.timeline import Bound, read_seconds, read_timestamps
from trrbml.files.logs.workbook import open_sheets
from trrbml.files.text import decode, read_bytes

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_HEAD_ROWS = 2000
"""The header and the layout are sought in this many rows."""
_UNIX_MILLISECONDS = 1e12, 1e13
"""Times in this range look like milliseconds since 1970, from 2001 on."""
_SPREADSHEET_DAYS = 30_000, 60_000
"""Times in this range look like a spreadsheet's day numbers, from 1982 to 2064."""
_ERROR_CODES = (-99999, -9999.9, -9999, -7999, -6999, -999.9, -999, -888.88, 7999, 9999, 99999)
"""Loggers commonly write these values in place of a failed reading."""
_OTHER_UNIT = re.compile(
    r"(?:.*[\[(/_ ])?(ms|min|mins|minutes|h|hr|hrs|hours|d|days)[\])]?", re.IGNORECASE
)


@dataclass(frozen=True)
class Log:
    """A log holds the rows that were kept, oldest first."""

    times: np.ndarray
    """The times are strictly increasing seconds. Dates count from the first row kept."""
    columns: dict[Key, np.ndarray]
    """Each key that was asked for has its readings, with NaN where one is missing."""
    lines: np.ndarray
    """Each time came from this 1-based line, or row of the sheet."""
    origin: str | None
    """This is the first date kept, in ISO form, or None if the times are not dates."""
    warnings: tuple[str, ...]


def read_log(
    path: str | os.PathLike[str],
    *,
    time: Key,
    columns: Sequence[Key],
    first: Bound = None,
    last: Bound = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read ``columns`` and their ``time`` from delimited text or an .xlsx workbook.

    A column is a header name or a 1-based position. ``first`` and ``last`` are the keys `from`
    and `to` of a problem file, and are inclusive. The other options settle what the file leaves
    open. Whatever cannot be read for certain raises an `InputError` that names the place.
    """
    for key, value, choices in (("date_order", date_order, ORDERS), ("decimal", decimal, ".,")):
        if value not in (None, *choices):
            listed = " or ".join(f'"{choice}"' for choice in choices)
            raise InputError(f"{path}: `{key}` must be {listed}, not {value!r}")
    source, head, layout = _choose_source(_open(path, encoding, sheet), time, columns)
    body = head[layout.start :]
    table = gather(source, chain(body, source.rows), layout, time, columns)
    nearby = [cell for _, cells in body if len(cells) == layout.width for cell in cells[:100]]
    numbers = NumberReader(source, decimal, nearby)
    if layout.kind == "number":
        timeline = read_seconds(table, numbers, first, last)
    else:
        timeline = read_timestamps(table, layout.kind == "date", date_order, first, last)
    rows = select_rows(table, timeline)
    times = timeline.seconds(rows)
    _check_time_unit(table, layout, head, rows[0], times)

    starts = np.flatnonzero(np.r_[True, times[1:] > times[:-1]])
    if len(starts) < len(rows):
        repeat = rows[np.argmax(times[1:] == times[:-1]) + 1]
        cause = f"rows that repeat a time are merged ({len(rows) - len(starts):,} in all)"
        source.warn(table.lines[repeat], cause)
    readings = {
        key: _merged(table, key, rows, _readings(table, key, rows, numbers), starts)
        for key in table.columns
    }
    lines, origin = table.lines[rows[starts]], timeline.date_of(rows[0])
    return Log(times[starts], readings, lines, origin, tuple(dict.fromkeys(source.warnings)))


def _open(
    path: str | os.PathLike[str], encoding: str | None, sheet: str | int | None
) -> list[Source]:
    with prefix_errors(name := str(path)):
        data = read_bytes(Path(path), limit=limits.MAX_LOG_BYTES)
    if data.startswith(_ZIP):
        return open_sheets(data, name, sheet)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{name}: an .xls or encrypted workbook; save it as plain .xlsx or CSV")
    if sheet is not None:
        raise InputError(f"{name}: `sheet` is set, but this is not an .xlsx workbook")
    return [open_text(decode(data, name, encoding), name)]


def _choose_source(
    sources: list[Source], time: Key, columns: Sequence[Key]
) -> tuple[Source, list[Row], Layout]:
    """Return the first sheet that has the columns. A text file is its only sheet."""
    failures: list[tuple[int, InputError]] = []

    def matching() -> Iterator[tuple[Source, list[Row], Layout]]:
        for source in sources:
            head = list(islice(source.rows, _HEAD_ROWS))
            try:
                yield source, head, find_layout(source, head, time, columns)
            except InputError as error:
                failures.append((len(head), error))

    found = list(islice(matching(), 2))
    if not found:
        raise max(failures, key=lambda failure: failure[0])[1]
    if len(found) > 1:
        source = found[0][0]
        source.warnings.append(
            f"{source.name} is read, but another has these columns too; `sheet` in [data] chooses"
        )
    return found[0]


def _readings(table: Table, key: Key, rows: np.ndarray, numbers: NumberReader) -> np.ndarray:
    column, lines = table.columns[key], table.lines[rows]
    unbroken = rows[-1] - rows[0] == len(rows) - 1
    cells = column[rows[0] : rows[-1] + 1] if unbroken else [column[row] for row in rows.tolist()]
    values = numbers.read(cells, lines, repr(key))
    if (invalid := np.flatnonzero(np.isinf(values))).size:
        cause = f"{shown(cells[invalid[0]])} is not a number"
        if numbers.declared:
            cause += f' with `decimal` "{numbers.declared}"'
        raise table.source.error(lines[invalid[0]], cause, repr(key))
    if (coded := np.isin(values, _ERROR_CODES)).any():
        at = int(np.argmax(coded))
        if np.nanmax(np.abs(values[~coded]), initial=0) < abs(values[at]) / 2:
            cause = f"{shown(cells[at])} looks like an error code, but is used as a reading"
            table.source.warn(lines[at], f"{cause}; empty such cells to leave them out", repr(key))
    return values


def _merged(
    table: Table, key: Key, rows: np.ndarray, values: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Merge the readings of rows with equal times, which begin at ``starts`` and must agree."""
    if len(starts) == len(rows):
        return values
    lowest, highest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    if (conflicts := np.flatnonzero(lowest < highest)).size:
        run = conflicts[0]
        one, other = sorted(
            rows[starts[run] + np.argmax(values[starts[run] :] == extreme[run])]
            for extreme in (lowest, highest)
        )
        cause = (
            f"the time {shown(table.times[other])} is also on "
            f"{table.source.line(table.lines[one])}, with another reading"
        )
        raise table.source.error(table.lines[other], cause, repr(key))
    return lowest


def _check_time_unit(
    table: Table, layout: Layout, head: list[Row], row: int, times: np.ndarray
) -> None:
    """Warn where the file hints that its times are not what they are taken for."""
    source, column, cell = table.source, layout.time[0], table.times[row]
    if layout.kind == "clock" and cell.count(":") == 1:
        cause = f"{shown(cell)} is read as hours and minutes"
        source.warn(table.lines[row], cause, table.time_label)
    if layout.kind != "number":
        return
    for line, cells in head[max(layout.start - 1, 0) : layout.start + 2]:
        if column < len(cells) and _OTHER_UNIT.fullmatch(cells[column].strip()[:80]):
            cause = f"the header says {shown(cells[column])}, but the times are read as seconds"
            source.warn(line, cause, table.time_label)
    if _UNIX_MILLISECONDS[0] < times[0] < _UNIX_MILLISECONDS[1]:
        cause = f"{shown(cell)} looks like milliseconds since 1970, but is read as seconds"
        source.warn(table.lines[row], cause, table.time_label)
    if len(times) > 1 and times[0] > _SPREADSHEET_DAYS[0] and times[-1] < _SPREADSHEET_DAYS[1]:
        step = float(np.median(np.diff(times)))
        if step < 0.5 and not math.isclose(step, round(step, 3), rel_tol=1e-5):
            cause = f"{shown(cell)} looks like a spreadsheet's date, but is read as seconds"
            source.warn(table.lines[row], f"{cause}; format the cells as dates", table.time_label)
