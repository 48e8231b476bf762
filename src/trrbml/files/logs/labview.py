"""Turn the rows of a LabVIEW measurement file (.lvm) into one plain table.

Such a file has segments, each under a header of tags and a row of names that begins with X_Value.
The column of times may be empty, as the tags X0 and Delta_X imply it, or may start again in each
segment, whose tags Date and Time then say when that was.
"""

import math
import re
from collections.abc import Iterable, Iterator

from trrbml.files.logs.dates import SECOND, Timestamps
from trrbml.files.logs.numbers import NumericCell, to_number
from trrbml.files.logs.source import Row, Source

SIGNATURE = re.compile(r'"?LabVIEW Measurement"?([\t,;]?)')
"""The file begins with this, and then usually with its separator."""

_TIME_NAME = "X_Value"
_END_OF_HEADER = "***End_of_Header***"


def plain_rows(source: Source, rows: Iterable[Row], warns: bool) -> Iterator[Row]:
    """Return the rows without the headers of tags, and with a time in each.

    Unless it ``warns``, those times are not going to be used.
    """
    segment, held = _Segment(source, warns), list[Row]()
    for line, cells in rows:
        tag = cells[0].strip()
        if tag == _END_OF_HEADER:
            segment.begin({cells[0].strip(): cells[1:] for _, cells in held})
            held = []
        elif tag == _TIME_NAME:
            yield line, segment.names(cells)
        elif tag[:1].isalpha() or tag.startswith("*") or not segment.has_begun:
            held.append((line, cells))
        elif any(map(str.strip, cells)):
            yield from held  # No header ended them, so they are notes or damage.
            held = []
            yield line, segment.timed(line, cells)
    yield from held


class _Segment:
    """This follows the current segment, and puts its rows on the file's own clock."""

    def __init__(self, source: Source, warns: bool) -> None:
        self._source, self._warns = source, warns
        self._tags: dict[str, list[str]] = {}
        self._count = self._width = 0
        self._start = self._step = self._samples = math.nan
        self._has_times = False
        self._origin, self._latest, self._shift = math.nan, -math.inf, 0.0
        self.has_begun = False

    def begin(self, tags: dict[str, list[str]]) -> None:
        self._tags = {tag: list(filter(str.strip, cells)) for tag, cells in tags.items()}
        self._start, self._step, self._samples = map(self._number, ("X0", "Delta_X", "Samples"))
        self._count, self.has_begun = 0, True

    def names(self, cells: list[str]) -> list[str]:
        """Return the row of names. Where all channels share their times, only one keeps X_Value."""
        self._width = len(cells) if cells[-1].strip() == "Comment" else 0
        if math.isnan(self._start + self._step):
            return cells
        return [f"{n} {i + 1}" if i and n == _TIME_NAME else n for i, n in enumerate(cells)]

    def timed(self, line: int, cells: list[str]) -> list[str]:
        """Return a row of data with its time, and with the comment that it may have left out."""
        cells = cells + [""] * (len(cells) == self._width - 1)
        if not self._count:
            self._has_times = bool(cells[0].strip())
        is_implied = not (self._has_times or cells[0].strip())
        time = self._implied_time(line) if is_implied else _number(cells[0])
        if math.isfinite(time):
            if not self._count:
                self._align(time)
            self._latest = time + self._shift
            if is_implied or self._shift:
                cells[0] = NumericCell(f"{self._latest:.15g}")
        self._count += 1
        return cells

    def _implied_time(self, line: int) -> float:
        if self._warns and self._count == self._samples:
            cause = "rows beyond the header's Samples are taken to go on in steps of Delta_X"
            self._source.warn(line, f"{cause}; `spacing` in [data] sets another step")
        return self._start + self._count * self._step

    def _align(self, first: float) -> None:
        """Shift a segment whose times start again to the date and time in its header."""
        stamp = " ".join("".join(self._tags.get(tag, [])[:1]) for tag in ("Date", "Time"))
        began = Timestamps.read([stamp]).local("ymd")[0] / SECOND
        if self._latest == -math.inf:
            self._origin = began
        elif first + self._shift <= self._latest and began > self._origin:
            self._shift = round(began - self._origin, 6)

    def _number(self, tag: str) -> float:
        """Return the value of a tag, or NaN unless all channels agree on it."""
        values = set(map(_number, self._tags.get(tag, [])))
        return values.pop() if len(values) == 1 else math.nan


def _number(cell: str) -> float:
    return to_number(cell.replace(",", "."), ".")
