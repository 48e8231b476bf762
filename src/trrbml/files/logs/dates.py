"""Parse dates and times of day.

A timestamp is split into its day and its time of day, called its clock. Both repeat from row to
row, so each distinct one is parsed once. Instants are microseconds since 1970, which a float holds
exactly; NaN is an unreadable one.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

SECOND = 1e6
DAY = 86400 * SECOND
ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro jänner",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_CLOCK = re.compile(
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>[ap])\.?\s?m\.?)?"
    rf"(?:\s*(?P<zone>{'|'.join(_ZONE_HOURS)})(?![a-z]))?"
    r"(?:\s*(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _-]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(Z|[-+][\d:]+)?")
_DOTTED_CLOCK = re.compile(r"(.{6,}[ T])(\d\d?)\.(\d\d)(?:\.(\d\d))?")
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|t$|_$)|\b(?:at|of|de)\b|[年月日]"
)
_FIELD = r"(\d{4}|\d\d?|[^\W\d_]{3,10})"
_DAY = re.compile(r"[-/., ]+".join([_FIELD] * 3))
_PACKED_DAY = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)|(\d\d?)([a-z]{3})(\d{4}|\d\d)")
_EPOCH = date(1970, 1, 1).toordinal()
_LONGEST = 80
"""A cell with this many characters or more is not a timestamp."""


@dataclass(frozen=True)
class Timestamps:
    """These are a column's timestamps, parsed except for the order of day and month."""

    days: list[str]
    day_of_row: np.ndarray
    clock: np.ndarray
    offset: np.ndarray
    """Each row's time zone has this offset from UTC, which is NaN where none is given."""

    @classmethod
    def read(cls, cells: Sequence[str]) -> "Timestamps":
        days: dict[str, int] = {}
        clocks: dict[str, int] = {}
        day_of_row, clock_of_row = [], []
        for day, clock in map(split_timestamp, cells):
            day_of_row.append(days.setdefault(day, len(days)))
            clock_of_row.append(clocks.setdefault(clock, len(clocks)))
        times = np.array([read_clock(clock) for clock in clocks])[clock_of_row]
        return cls(list(days), np.array(day_of_row), times[:, 0], times[:, 1])

    def local(self, order: str | None) -> np.ndarray:
        """Return the local times. With no ``order``, the cells are times of day without a date."""
        if order is None:
            starts = np.array([math.nan if day else 0.0 for day in self.days])
            return starts[self.day_of_row] + self.clock
        starts = np.array([read_day(day, order) for day in self.days])
        return np.where(self.clock <= DAY, starts[self.day_of_row] + self.clock, math.nan)


def split_timestamp(cell: str) -> tuple[str, str]:
    """Split a timestamp into its date and its time of day, either of which may be empty."""
    cell = cell.strip()
    colon = cell.find(":")
    if colon < 0:
        if match := _COMPACT.fullmatch(cell):
            return match[1], f"{match[2]}:{match[3]}:{match[4] or '00'}{match[5] or ''}"
        if len(cell) < _LONGEST and (match := _DOTTED_CLOCK.fullmatch(cell)):
            return match[1], f"{match[2]}:{match[3]}:{match[4] or '00'}"
        return cell or "?", ""
    if colon > 8 and len(cell) - colon <= 6 and cell[colon - 3] in " T":
        return cell[: colon - 2], cell[colon - 2 :]
    if len(cell) < _LONGEST and (match := _CLOCK.search(cell)):
        before, after = cell[: match.start()], cell[match.end() :]
        if not after or after[0] in " ,":
            return before + after, match[0]
    return cell, ""


def read_clock(text: str) -> tuple[float, float]:
    """Return the time since midnight and the offset of the zone."""
    if not text:
        return 0.0, math.nan
    if not (match := _CLOCK.fullmatch(text)):
        return math.nan, math.nan
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or (match["half"] and hour > 12):
        return math.nan, math.nan
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] in "pP")
    offset = math.nan
    if match["sign"]:
        if int(match["hours"]) > 14:
            return math.nan, math.nan
        offset = int(match["sign"] + "1") * (60 * int(match["hours"]) + int(match["minutes"] or 0))
    elif match["zone"]:
        offset = 60 * _ZONE_HOURS.get(match["zone"].casefold(), math.nan)
    return round((3600 * hour + 60 * minute + second) * SECOND), 60 * SECOND * offset


def read_day(text: str, order: str) -> float:
    """Return the start of a day.

    A leading year of four digits or a month's name overrules ``order``.
    """
    if not (fields := _fields(text)):
        return math.nan
    if len(fields[0]) == 4 and fields[0].isdecimal():
        order = "ymd"
    elif fields[0] in _MONTHS:
        order = "mdy"
    elif fields[1] in _MONTHS and (order == "mdy" or len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    if len(year) != 4 or len(day) > 2:
        return math.nan
    try:
        start = date(int(year), _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return math.nan
    return (start.toordinal() - _EPOCH) * DAY


def is_date(cell: str) -> bool:
    """Return whether a cell is a day, with or without a clock, in some order."""
    day, clock = split_timestamp(cell)
    if not 5 < len(day) < _LONGEST or (not clock and day.isdigit()):
        return False
    return _is_day(day) and read_clock(clock)[0] <= DAY


def is_clock(cell: str) -> bool:
    """Return whether a cell is a time of day without a date."""
    return ":" in cell and not math.isnan(read_clock(cell.strip())[0])


@lru_cache(maxsize=1024)
def _is_day(text: str) -> bool:
    return bool(_fields(text)) and any(not math.isnan(read_day(text, order)) for order in ORDERS)


def _fields(text: str) -> list[str]:
    if not 5 < len(text) < _LONGEST:
        return []
    text = _FILLER.sub(" ", text.strip().lower()).strip(" ,.-")
    match = _DAY.fullmatch(text) or _PACKED_DAY.fullmatch(text)
    return [field for field in match.groups() if field] if match else []
