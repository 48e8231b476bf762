"""Convert times to seconds, and notice where a header or the values suggest another unit."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from trrbml.files.logs.dates import respell
from trrbml.files.logs.instruments import UNIT_WORDS
from trrbml.files.logs.source import shown

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_UNIT_OF = {
    word + plural: unit
    for plural in ("n", "s", "")
    for unit, words in UNIT_WORDS.items()
    for word in words.split()
    if len(word) > 1 or not plural
}
_CAMEL_CASE = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\bt)(?=[A-Z])")
_LONGEST_NAME = 120
"""Only this many characters of a name are searched for a unit."""
_SCALES = (
    (1e11, 1e14, np.inf, "ms", "milliseconds since 1970"),
    (1e14, 1e17, np.inf, "us", "microseconds since 1970"),
    (1e17, 1e20, np.inf, "ns", "nanoseconds since 1970"),
    (30_000, 65_000, 7, "d", "a spreadsheet's date"),
    (2.44e6, 2.48e6, 7, "d", "a Julian date"),
    (1950, 2100, 0.1, "", "a year with decimals"),
)
"""Times between two limits, and at most so far apart, suggest a unit and look like this."""
_PACKED_DATES = {8: "%Y%m%d", 10: "%Y%m%d%H"}
"""A whole number with this many digits may be a date of this pattern."""
_DATES_TRIED = 50
_LAST_CLOCK = 235_959
_SCALED_SECONDS = re.compile(r"[(\[/]\s*(k|c|d|0?[.,]0*1\s*|10+\s*|1/10+\s*)s(ec)?\s*([)\]]|$)")
"""This matches a multiple of a second that has no key, such as "[ks]" or "(0.1 s)"."""


class Doubt(NamedTuple):
    """A doubt says why times may not be seconds, and which keys of [data] would convert them."""

    cause: str
    keys: dict[str, str]

    def warning(self) -> str:
        fixes = [f'`{key} = "{value}"`' for key, value in self.keys.items()]
        advice = f"set {fixes[0]} in [data]" if fixes else "convert them"
        return (
            f"{self.cause}, but the times are read as seconds; {advice}, "
            'or confirm them with `time_unit = "s"`'
        )


def to_seconds(times: np.ndarray, unit: str | None) -> np.ndarray:
    """Convert times. Small units are divided out, so that 300 ms give exactly 0.3 s."""
    factor = SECONDS_IN[unit or "s"]
    with np.errstate(over="ignore"):
        return times * factor if factor >= 1 else times / round(1 / factor)


def named_unit(name: str) -> str | None:
    """Return the unit of time that a column's name mentions, or "" for one that has no key."""
    name = unicodedata.normalize("NFKC", name[:_LONGEST_NAME])
    name = re.sub(r"['’]s\b|(?i:of[ _]?(the )?day)", " ", name)
    words = re.findall(r"[^\W\d_]+", _CAMEL_CASE.sub(" ", name).lower())
    units = [_UNIT_OF[word] for word in words if word in _UNIT_OF]
    if units[-2:] in (["ms", "s"], ["us", "s"], ["ns", "s"]):  # As in "milli seconds".
        return units[-2]
    bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]", name)
    stated = [unit for unit in map(named_unit, bracketed) if unit is not None]
    return next(iter(stated or units[::-1]), None)


def doubt_seconds(names: Iterable[str], times: np.ndarray) -> Doubt | None:
    """Return the reason to think that ``times``, under these ``names``, are not seconds."""
    units = {name: named_unit(name) for name in names}
    times = times[np.isfinite(times)]
    if not times.size:
        return None
    if doubt := _packed_dates(times) or _packed_clocks(times):
        return doubt
    for name in filter(_SCALED_SECONDS.search, units):
        return Doubt(f"the header says {shown(name)}", {})
    for name, unit in units.items():
        if unit not in (None, "s"):
            return Doubt(f"the header says {shown(name)}", {"time_unit": unit} if unit else {})
    return _other_scale(times, named_seconds="s" in units.values())


def _packed_dates(times: np.ndarray) -> Doubt | None:
    tried = times[:: max(1, len(times) // _DATES_TRIED)]
    cells = [f"{time:.12g}" for time in tried]
    pattern = _PACKED_DATES.get(len(cells[0]))
    if pattern and all(cell[:2] in ("19", "20") and respell(cell, pattern) for cell in cells):
        return Doubt(f"{cells[0]} looks like a date", {"date_format": pattern})
    return None


def _packed_clocks(times: np.ndarray) -> Doubt | None:
    """Notice times of day such as 100050, whose steps lose 40 at each full minute."""
    if times.min() < 0 or times.max() > _LAST_CLOCK or np.any(times % 1) or len(times) < 3:
        return None
    seconds = times // 10_000 * 3600 + times // 100 % 100 * 60 + times % 100
    valid = np.all(times % 100 < 60) and np.all(times // 100 % 100 < 60)
    if valid and np.ptp(np.diff(seconds)) == 0 < np.ptp(np.diff(times)):
        return Doubt(f"{times[-1]:.0f} looks like a time of day", {"date_format": "%H%M%S"})
    return None


def _other_scale(times: np.ndarray, named_seconds: bool) -> Doubt | None:
    steps = np.abs(np.diff(times))
    step = np.median(steps) if steps.size else np.inf
    for low, high, longest, unit, meaning in _SCALES:
        # Seconds can lie in the narrow ranges too, so there a header that says so is believed.
        believed = named_seconds and np.isfinite(longest)
        weekly_or_finer = step <= longest and not 1 < step < longest < np.inf
        if low <= times.min() and times.max() < high and weekly_or_finer and not believed:
            keys = {"time_unit": unit} if unit else {}
            return Doubt(f"{times[0]:.15g} looks like {meaning}", keys)
    return None
