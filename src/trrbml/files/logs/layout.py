"""Where the header, the columns and the data are, judged from the top of a file."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from trrbml.errors import InputError, suggestion
from trrbml.files.logs.dates import cut, is_clock, is_date
from trrbml.files.logs.numbers import is_missing, is_number
from trrbml.files.logs.source import COMMENT_MARKS, Row, Source, filled_width, shown
from trrbml.files.text import misreadings

Key = str | int
"""A header name or a 1-based position."""

_TYPICAL_ROWS = 40


@dataclass(frozen=True)
class Layout:
    """Columns count from zero here."""

    index: dict[Key, int]
    time: tuple[int, ...]
    """The column of times, or those of the day and of the clock."""
    kind: str
    """What `time_kind` says of most times."""
    preamble: list[list[str]]
    """The rows down to the header, which may be repeated further down."""
    header: list[str]
    start: int
    """The first row that may hold data."""
    width: int
    last_numeric: int

    def is_misshapen(self, cells: list[str]) -> bool:
        """Whether cells are cut off or shifted. Notes and separators at the end may vary."""
        if len(cells) > self.width:
            return any(map(is_number, cells[self.last_numeric + 1 :]))
        if len(cells) < self.width:
            return len(cells) <= self.last_numeric or not cells[self.last_numeric].strip()
        return False


def time_kind(cell: str) -> str | None:
    if is_date(cell):
        return "date"
    return "number" if is_number(cell) else "clock" if is_clock(cell) else None


def normal(name: str) -> str:
    """A name without the differences that cannot be seen."""
    name = unicodedata.normalize("NFKC", name.replace("º", "°").replace("\u200b", ""))
    return " ".join(name.split())


def find_layout(source: Source, head: list[Row], time: Key, columns: Sequence[Key]) -> Layout:
    """The layout of a file whose first rows are ``head``."""
    if not any(filled_width(cells) for _, cells in head):
        raise InputError(f"{source.name}: there are no rows")
    keys = list(dict.fromkeys([time, *columns]))
    names = [key for key in keys if isinstance(key, str)]
    index: dict[Key, int] = {key: key - 1 for key in keys if isinstance(key, int)}
    top = -1
    if names:
        top = _named_header(head, names)
        index |= {name: _locate(source, head, top, name) for name in names}
    kind, typical = _typical_rows(source, head, top + 1, time, index[time])
    width = Counter(len(head[i][1]) for i in typical).most_common(1)[0][0]
    first = next(i for i in typical if len(head[i][1]) == width or source.separator is None)
    if not names:
        top = _unnamed_header(head, typical[0], width)
    header = head[top][1] if top >= 0 else []
    if source.separator is None:
        width = max(len(header), *(len(head[i][1]) for i in typical))
    for key in keys:
        if not 0 <= index[key] < max(width, filled_width(header)):
            cause = f"there is no column {key}; the columns count from 1 to {width}"
            raise source.error(head[first][0], cause)

    last_numeric = _last_numeric([cells for _, cells in head[first:] if len(cells) == width])
    if names and source.separator and last_numeric >= len(header):
        raise source.error(head[first][0], _too_few_names(source, head[top], last_numeric + 1))
    if not names and first:
        _check_split_decimals(source, head[first - 1], head[first][1])
    above = [i for i in range(max(top, 0)) if _looks_like(head[i][1], index[time], kind, width)]
    if above:
        source.warn(head[above[0]][0], "this looks like data, but is above the header; left out")
    return Layout(
        index=index,
        time=_time_columns(head[first][1], index[time]),
        kind="date" if len(_time_columns(head[first][1], index[time])) > 1 else kind,
        preamble=[cells for _, cells in head[: top + 1]],
        header=header,
        start=top + 1,
        width=width,
        last_numeric=max(last_numeric, *index.values()),
    )


def positions(cells: list[str], name: str) -> list[int]:
    """Where a row has this name, which may follow a comment mark or be in another code page."""
    found = [normal(cell) for cell in cells]
    if found and normal(name) not in found:
        found[0] = found[0].lstrip("".join(COMMENT_MARKS) + " ")
        found = [cell[1:-1] if cell[:1] == cell[-1:] == "'" else cell for cell in found]
    for spelling in map(normal, [name, *misreadings(name)]):
        if spelling in found:
            return [i for i, cell in enumerate(found) if cell == spelling]
    return []


def _is_data(cells: list[str]) -> bool:
    """Whether a row has more values than words."""
    filled = [cell for cell in cells[:_TYPICAL_ROWS] if not is_missing(cell)]
    values = sum(time_kind(cell) is not None for cell in filled)
    return values > 1 and 2 * values > len(filled)


def _named_header(head: list[Row], names: list[str]) -> int:
    """The row with most of the names. Of several, the last that comes before the data."""
    best, most, data = -1, 0, 0
    for i, (_, cells) in enumerate(head):
        is_data = _is_data(cells)
        data += is_data
        if most == len(names) and is_data:
            break
        if is_data and data > _TYPICAL_ROWS and most:
            break
        count = sum(bool(positions(cells, name)) for name in names)
        if count > most or (count == most > 0 and not is_data and len(cells) >= len(head[best][1])):
            best, most = i, count
    return best


def _locate(source: Source, head: list[Row], top: int, name: str) -> int:
    """The column of a name in the header, or else in a row of the same width next to it."""
    block = head[top : top + 1]
    if top >= 0:
        near = head[max(top - 2, 0) : top + 3]
        block += [row for row in near if len(row[1]) == len(head[top][1]) and not _is_data(row[1])]
    for line, cells in block:
        found = positions(cells, name)
        if len(found) > 1:
            cause = f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}"
            raise source.error(line, f"{cause}; give the position instead of the name")
        if found:
            return found[0]
    if top < 0:
        end = next((i for i, (_, cells) in enumerate(head) if _is_data(cells)), 1)
        widest = max((len(cells) for _, cells in head[:end]), default=0)
        block = [row for row in head[:end] if len(row[1]) == widest]
    if not block:
        cause = f"there is no header to find the column {name!r} in; give its position, from 1"
        raise source.error(head[0][0], cause)
    known = [normal(cell)[:80] for _, cells in block for cell in cells if cell.strip()]
    begun = [cell for cell in known if cell.lower().startswith(name.lower() + " ")]
    hint = f"did you mean {begun[0]!r}?" if begun else suggestion(name, known)
    raise source.error(block[0][0], f"there is no column {name!r}; {hint}")


def _typical_rows(
    source: Source, head: list[Row], start: int, time: Key, column: int
) -> tuple[str, list[int]]:
    """The usual kind of time, and the first rows that have one, with a reading if any has."""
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
    return time < len(cells) == width and time_kind(cells[time]) == kind and _is_data(cells)


def _unnamed_header(head: list[Row], first: int, width: int) -> int:
    """The last row of several words and no values above the data."""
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


def _too_few_names(source: Source, header: Row, width: int) -> str:
    cause = f"{width} cells, but the header on {source.line(header[0])} has {len(header[1])} names"
    if source.separator == ",":
        return f"{cause}; numbers with decimal commas need quotes or another separator"
    return f"{cause}; name every column, or give positions instead of names"


def _check_split_decimals(source: Source, above: Row, cells: list[str]) -> None:
    """Positions need no header, but a short one may betray decimal commas among the separators."""
    short = 1 < len(above[1]) < filled_width(cells)
    if short and source.separator == "," and not any("." in cell for cell in cells[1:]):
        source.warn(above[0], _too_few_names(source, above, len(cells)))


def _time_columns(cells: list[str], time: int) -> tuple[int, ...]:
    """A day and a clock in neighbouring columns belong together."""
    for day, clock in ((time, time + 1), (time - 1, time), (time + 1, time), (time, time - 1)):
        inside = min(day, clock) >= 0 and max(day, clock) < len(cells)
        if inside and is_date(cells[day]) and not cut(cells[day])[1] and is_clock(cells[clock]):
            return day, clock
    return (time,)
