"""Select the rows between `from` and `to`, and check them for damage.

A row with an unreadable time is placed by its neighbours: it does no harm if they show that it lies
outside the range.
"""

import re

import numpy as np

from trrbml.errors import InputError
from trrbml.files.logs import clocks
from trrbml.files.logs.numbers import is_missing, is_number
from trrbml.files.logs.source import COMMENT_MARKS, shown
from trrbml.files.logs.table import Table
from trrbml.files.logs.timeline import Timeline

_WORD = re.compile(r"[^\W\d_]{3}")
_SPREADSHEET_ERROR = re.compile(r"#{3,}$|#[A-Z/0]+[!?]$|#N/A$")


def select_rows(table: Table, timeline: Timeline) -> np.ndarray:
    """Return the rows in the range, oldest first. Times may repeat, but never run backwards."""
    values = timeline.values
    timed = np.flatnonzero(~np.isnan(values))
    if not timed.size:
        raise _unreadable(table, timeline, 0)
    inside = timeline.inside()
    if not inside.any():
        ends = " to ".join(shown(table.times[row]) for row in timed[[0, -1]])
        raise InputError(
            f"{table.source.name}: no row lies between `from` and `to`; the file runs from {ends}"
        )
    direction = clocks.direction(values[inside]) or clocks.direction(values[timed]) or 1
    top, bottom = (timeline.low, timeline.high)[::direction]
    begin, end = np.flatnonzero(inside[timed])[[0, -1]]
    rows = timed[begin : end + 1]
    # Unless a row lies right on an end of the range, its neighbour may have belonged inside.
    open_top, open_bottom = values[rows[0]] != top, values[rows[-1]] != bottom
    above = (timed[begin - 1] if begin else -1) if open_top else rows[0]
    below = (timed[end + 1] if end + 1 < len(timed) else len(values)) if open_bottom else rows[-1]

    if table.new_header is not None and table.new_header < rows[-1]:
        line = table.lines[table.new_header]
        raise table.source.error(line, "a new header puts the columns in another order")
    untimed = above + 1 + np.flatnonzero(np.isnan(values[above + 1 : below]))
    _check_untimed(table, timeline, untimed, timed[0], timed[-1])
    for row, cause in table.malformed.items():
        if inside[row]:
            raise table.source.error(table.lines[row], cause)
    _check_zones(table, timeline, rows)
    near = timed[max(begin - 2 * open_top, 0) : end + 1 + 2 * open_bottom]
    _check_order(table, timeline, near, direction)
    return rows[::direction]


def _check_untimed(
    table: Table, timeline: Timeline, rows: np.ndarray, first: int, last: int
) -> None:
    """Refuse damaged rows without a time, but skip comments, notes, titles and footers."""
    left_out = []
    for row in rows.tolist():
        used = [cells[row] for cells in table.columns.values()]
        cells = [cell.strip() for cell in table.untimed.get(row, [table.times[row], *used])]
        has_reading, between = any(map(is_number, used)), first < row < last
        if cells[0].startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(cells[0]):
            is_notable = has_reading and row not in table.malformed
        elif _is_damaged(table, row, used, between):
            raise _unreadable(table, timeline, row)
        else:
            is_notable = between or has_reading or _is_mostly_digits(cells)
        if is_notable:
            left_out.append((row, cells))
    if left_out:
        row, cells = left_out[0]
        more = f" ({len(left_out):,} such rows in all)" if len(left_out) > 1 else ""
        text = shown((table.source.separator or " ").join(cells))
        table.source.warn(table.lines[row], f"{text} has no readable time and is left out{more}")


def _is_damaged(table: Table, row: int, used: list[str], between: bool) -> bool:
    """Return whether a row without a time is a row of data, rather than a note."""
    time = table.times[row]
    if re.search(r"\d", time) and not _WORD.search(time):
        return True
    is_full = bool(used) and row not in table.malformed and not any(map(is_missing, used))
    return between and (is_full or any(map(is_number, used)))


def _is_mostly_digits(cells: list[str]) -> bool:
    text = "".join(cells)
    if cells[0][:1].isdigit():
        return True
    return not _WORD.match(text) and sum(map(str.isdigit, text)) > sum(map(str.isalpha, text))


def _unreadable(table: Table, timeline: Timeline, row: int) -> InputError:
    time = table.times[row]
    cause = f"{shown(time)} is not {timeline.expected}" if time.strip() else "the time is missing"
    return table.error(row, cause)


def _check_zones(table: Table, timeline: Timeline, rows: np.ndarray) -> None:
    if timeline.offsets is None:
        return
    bare = np.isnan(timeline.offsets[rows])
    if bare.any() and not bare.all():
        rare = 2 * np.count_nonzero(bare) <= len(bare)
        row = rows[np.argmax(bare == rare)]
        cause = f"{shown(table.times[row])} has {'no' if rare else 'a'} time zone, unlike the rest"
        raise table.error(row, f"{cause}; `time_zone` in [data] gives one to those without")


def _check_order(table: Table, timeline: Timeline, rows: np.ndarray, direction: int) -> None:
    values = direction * timeline.values[rows]
    wrong = np.flatnonzero(values[1:] < values[:-1])
    if not wrong.size:
        return
    before, row = rows[wrong[0] : wrong[0] + 2]
    cause = (
        f"time runs {'backwards' if direction > 0 else 'forwards in a file that is newest first'}"
        f", to {shown(table.times[row])} from {shown(table.times[before])} "
        f"on {table.source.line(table.lines[before])}"
    )
    for labels in table.labels:
        if labels.restart(rows, before, row):
            table.source.advice |= labels.advice(rows)
            raise table.error(row, f"{cause}; {labels.message(rows)}")
    hours = (values[wrong[0]] - values[wrong[0] + 1]) / clocks.HOUR
    if timeline.order and hours <= 1:
        cause += "; if the clocks changed, set `time_zone` in [data], or else"
    elif timeline.order and hours < 12 and re.search(r"\b12:\d\d", table.times[before]):
        cause += "; for a 12-hour clock, set a `date_format` with %I and %p in [data], or else"
    else:
        cause += "; in [data],"
    raise table.error(row, f"{cause} keep one side with `from` or `to`")
