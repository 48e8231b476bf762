"""Parse dates and times of day.

A timestamp is split into its day and its time of day, called its clock. Both repeat from row to
row, so each distinct one is parsed once. Instants are microseconds since 1970, which a float holds
exactly; NaN is an unreadable one.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache

import numpy as np

from trrbml.files.logs.instruments import AFTERNOON, MORNING, OTHER_ZONE, ZONE_HOURS

SECOND = 1e6
DAY = 86400 * SECOND
EPOCH = datetime(1970, 1, 1)
LAST_DAY = 2932896 * DAY
"""This is 31 December 9999, the last day that `datetime` can hold."""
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
_AM, _PM = (
    "|".join(word.replace(".", r"\.\s?") for word in words) for words in (MORNING, AFTERNOON)
)
_HALF = rf"(?:(?P<am>{_AM}|a\sm)|(?P<pm>{_PM}|p\sm))\.?"
_CLOCK = re.compile(
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d|\d(?=:))"
    r"(?::(?P<second>\d\d?(?:[.,]\d+|:\d{3})?))?"
    rf"(?:\s*{_HALF}(?![^\W\d]))?"
    rf"(?:\s*(?:(?P<zone>{'|'.join(ZONE_HOURS)})|(?-i:{OTHER_ZONE}))(?![a-z]))?"
    r"(?:\s*(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?",
    re.IGNORECASE,
)
_HALF_FIRST = re.compile(rf"(?P<half>{_HALF})\s*(?P<clock>\d[\d:.]+)", re.IGNORECASE)
_CJK_CLOCK = re.compile(r"(\d+)[时時시]\s?(\d+)[分분]\s?(\d+)[秒초]")
_ZONE_NAME = re.compile(rf"(?:{OTHER_ZONE})$", re.MULTILINE)
_DAY_DIRECTIVE = re.compile("%[dejxcUWV]|%[mbBYy]")
_CLOCK_DIRECTIVE = re.compile("%[HIMSXc]")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _-]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(Z|[-+][\d:]+)?")
_DOTTED_CLOCK = re.compile(r"(.{6,}[ T])(\d\d?)\.(\d\d)(?:\.(\d\d))?")
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|t$|_$)|\b(?:at|of|de)\b|[年月日년월일]"
)
_FIELD = r"(\d{4}|\d\d?|[^\W\d_]{3,10})"
_DAY = re.compile(r"[-/., ]+".join([_FIELD] * 3))
_PACKED_DAY = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)|(\d\d?)([a-z]{3})(\d{4}|\d\d)")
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
    unknown_zones: list[str]
    """The column has these abbreviations of zones, whose offsets are not known."""

    @classmethod
    def read(cls, cells: Sequence[str]) -> "Timestamps":
        days: dict[str, int] = {}
        clocks: dict[str, int] = {}
        day_of_row, clock_of_row = [], []
        for day, clock in map(split_timestamp, cells):
            day_of_row.append(days.setdefault(day, len(days)))
            clock_of_row.append(clocks.setdefault(clock, len(clocks)))
        times = np.array([read_clock(clock) for clock in clocks])[clock_of_row]
        text = "\n".join(clocks)
        zones = set(_ZONE_NAME.findall(text)) if text.lower() != text else set()
        unknown = sorted(zone for zone in zones if zone.lower() not in ZONE_HOURS)
        return cls(list(days), np.array(day_of_row), times[:, 0], times[:, 1], unknown)

    def with_fractions(self, seconds: np.ndarray | None) -> "Timestamps":
        """Add parts of a second from a column of their own, unless the clocks have them too."""
        if seconds is None or (self.clock % SECOND > 0).any():
            return self
        return replace(self, clock=self.clock + np.rint(seconds * SECOND))

    def local(self, order: str | None) -> np.ndarray:
        """Return the local times. With no ``order``, the cells are times of day without a date."""
        if order is None:
            starts = np.array([math.nan if day else 0.0 for day in self.days])
            return starts[self.day_of_row] + self.clock
        starts = np.array([read_day(day, order) for day in self.days])
        return np.where(self.clock <= DAY, starts[self.day_of_row] + self.clock, math.nan)


def split_timestamp(cell: str) -> tuple[str, str]:
    """Split a timestamp into its date and its time of day, either of which may be empty."""
    cell = cell.strip() if cell.isascii() else _western(cell.strip())
    colon = cell.find(":")
    if colon < 0:
        return _split_without_colon(cell)
    if colon > 8 and len(cell) - colon <= 6 and cell[colon - 3] in " T":
        return cell[: colon - 2], cell[colon - 2 :]
    if len(cell) < _LONGEST and (match := _CLOCK.search(cell)):
        before, after = cell[: match.start()], cell[match.end() :]
        if not after or after[0] in " ,":
            return before + after, match[0]
    return cell, ""


def _split_without_colon(cell: str) -> tuple[str, str]:
    if match := _COMPACT.fullmatch(cell):
        return match[1], f"{match[2]}:{match[3]}:{match[4] or '00'}{match[5] or ''}"
    if len(cell) < _LONGEST and (match := _DOTTED_CLOCK.fullmatch(cell)):
        return match[1], f"{match[2]}:{match[3]}:{match[4] or '00'}"
    return cell or "?", ""


def _western(cell: str) -> str:
    """Respell a Chinese, Japanese or Korean time of day, whose AM or PM comes first."""
    if len(cell) >= _LONGEST:
        return cell
    cell = _CJK_CLOCK.sub(r"\1:\2:\3", cell)
    match = _HALF_FIRST.search(cell)
    if not match or match["half"].isascii() or ":" not in match["clock"]:
        return cell
    return f"{cell[: match.start()]} {match['clock']} {match['half']}{cell[match.end() :]}".strip()


def respell(cell: str, pattern: str) -> str:
    """Return a cell that matches a `strptime` pattern in ISO form, and any other as "".

    A pattern for the date alone may be followed by a time of day in a usual spelling.
    """
    has_clock = _CLOCK_DIRECTIVE.search(pattern)
    day, clock = split_timestamp(cell) if ":" in cell and not has_clock else (cell, "")
    try:
        moment = datetime.strptime(day.strip(), pattern.strip())
    except ValueError:
        return ""
    if not has_clock:
        return f"{moment.date().isoformat()} {clock}".strip()
    return (moment if _DAY_DIRECTIVE.search(pattern) else moment.timetz()).isoformat()


def read_clock(text: str) -> tuple[float, float]:
    """Return the time since midnight and the offset of the zone."""
    if not text:
        return 0.0, math.nan
    if not (match := _CLOCK.fullmatch(text)):
        return math.nan, math.nan
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", ".").replace(":", "."))
    has_half = match["am"] or match["pm"]
    if minute > 59 or second >= 61 or (has_half and hour > 12) or int(match["hours"] or 0) > 14:
        return math.nan, math.nan
    if has_half:
        hour = hour % 12 + 12 * bool(match["pm"])
    return round((3600 * hour + 60 * minute + second) * SECOND), 60 * SECOND * _offset(match)


def _offset(clock: re.Match[str]) -> float:
    """Return the minutes by which a clock's zone is ahead of UTC, or NaN if that is not known."""
    if clock["sign"]:
        return int(clock["sign"] + "1") * (60 * int(clock["hours"]) + int(clock["minutes"] or 0))
    return 60 * ZONE_HOURS.get((clock["zone"] or "").casefold(), math.nan)


def has_unknown_zone(cell: str) -> bool:
    """Return whether a cell ends in what may be a time zone, or just as well a word like HOT."""
    found = _ZONE_NAME.search(cell)
    return found is not None and found[0].lower() not in ZONE_HOURS


def read_day(text: str, order: str) -> float:
    """Return the start of a day.

    A leading year of four digits or a month's name overrules ``order``.
    """
    if not (fields := _fields(text)):
        return math.nan
    order = _evident_order(fields, order)
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    if len(year) != 4 or len(day) > 2:
        return math.nan
    try:
        start = date(int(year), _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return math.nan
    return (start.toordinal() - EPOCH.toordinal()) * DAY


def _evident_order(fields: list[str], order: str) -> str:
    if len(fields[0]) == 4 and fields[0].isdecimal():
        return "ymd"
    if fields[0] in _MONTHS:
        return "mdy"
    return "dmy" if fields[1] in _MONTHS and (order == "mdy" or len(fields[2]) == 4) else order


def is_date(cell: str) -> bool:
    """Return whether a cell is a day, with or without a clock, in some order."""
    day, clock = split_timestamp(cell)
    if not 5 < len(day) < _LONGEST or (not clock and day.isdigit()):
        return False
    return _is_day(day) and read_clock(clock)[0] <= DAY


def is_clock(cell: str) -> bool:
    """Return whether a cell is a time of day without a date."""
    cell = cell.strip() if cell.isascii() else _western(cell.strip())
    return ":" in cell and not math.isnan(read_clock(cell)[0])


@lru_cache(maxsize=1024)
def _is_day(text: str) -> bool:
    return bool(_fields(text)) and any(not math.isnan(read_day(text, order)) for order in ORDERS)


def _fields(text: str) -> list[str]:
    if not 5 < len(text) < _LONGEST:
        return []
    text = _FILLER.sub(" ", text.strip().lower()).strip(" ,.-")
    match = _DAY.fullmatch(text) or _PACKED_DAY.fullmatch(text)
    return [field for field in match.groups() if field] if match else []
