"""Give each row its time, from numbers, dates or a fixed spacing, and read `from` and `to`."""

import math
import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from typing import Literal, NamedTuple

import numpy as np

from trrbml.errors import InputError, prefix_errors
from trrbml.files.logs import clocks
from trrbml.files.logs.date_order import ORDER_NAMES, plausible_orders
from trrbml.files.logs.dates import (
    DAY,
    EPOCH,
    LAST_DAY,
    ORDERS,
    SECOND,
    Timestamps,
    respell,
    split_timestamp,
)
from trrbml.files.logs.numbers import NumberReader, is_number, to_number
from trrbml.files.logs.settings import Bound, Settings
from trrbml.files.logs.source import shown
from trrbml.files.logs.table import Table
from trrbml.files.logs.units import doubt_seconds, to_seconds

_ROUNDING = 1e-9
"""With `spacing`, a row is kept if it misses `from` or `to` by less than this share of a step."""
_SET_ZONE = 'set `time_zone` in [data], such as "Europe/Berlin"'


class Epoch(NamedTuple):
    """A moment on a clock that several logs may share."""

    microseconds: float
    clock: Literal["dates with a time zone", "dates without a time zone", "times of day"]


@dataclass(frozen=True)
class Timeline:
    """A timeline has each row's time, NaN where it is unreadable, and the range to keep."""

    values: np.ndarray
    low: float = -math.inf
    high: float = math.inf
    expected: str = "a number"
    offsets: np.ndarray | None = None
    """These are the offsets of the rows' time zones, or None for a column of seconds."""
    order: str | None = None
    warnings: tuple[tuple[int, str], ...] = ()
    """Each of these rows draws this warning, if the timeline is the one chosen."""

    def inside(self) -> np.ndarray:
        return (self.values >= self.low) & (self.values <= self.high)

    def seconds(self, rows: np.ndarray) -> np.ndarray:
        values = self.values[rows]
        return values if self.offsets is None else (values - values[:1]) / SECOND

    def epoch_of(self, row: int) -> Epoch | None:
        if self.offsets is None:
            return None
        if self.order is None:
            return Epoch(float(self.values[row]), "times of day")
        return dated_epoch(float(self.values[row]), not math.isnan(self.offsets[row]))

    def date_of(self, row: int) -> str | None:
        if self.offsets is None or self.order is None:
            return None
        offset = self.offsets[row]
        local = min(self.values[row] + np.nan_to_num(offset), LAST_DAY)
        zone = None if math.isnan(offset) else timezone(timedelta(microseconds=offset))
        return (EPOCH.replace(tzinfo=zone) + timedelta(microseconds=local)).isoformat()


def dated_epoch(microseconds: float, has_zone: bool) -> Epoch:
    """Return the moment so long after the start of 1970, which is in UTC if it has a zone."""
    return Epoch(
        microseconds, "dates with a time zone" if has_zone else "dates without a time zone"
    )


def read_timeline(table: Table, numbers: NumberReader, settings: Settings) -> Timeline:
    """Return the times of a table's rows, in the way that suits its column of times."""
    kind = table.layout.kind
    with prefix_errors(table.source.name):
        if kind == "number":
            settings.refuse(["time_zone"], "is for dates, but the times are numbers")
        elif kind != "row":
            settings.refuse(["time_unit"], f"is for numbers, but the times are {kind}s")
        if kind == "clock":
            settings.refuse(["time_zone"], "needs dates, but the log has only times of day")
    if settings.spacing is not None:
        return _count_rows(table, settings, settings.spacing)
    if kind == "number":
        return _read_numbers(table, numbers, settings)
    timeline = _read_timestamps(table, settings)
    for row, cause in timeline.warnings:
        table.warn(row, cause)
    return timeline


def _count_rows(table: Table, settings: Settings, spacing: float) -> Timeline:
    counted = np.ones(len(table.lines), bool)
    counted[list(table.untimed)] = False
    values = np.where(counted, spacing * (np.cumsum(counted) - 1), math.nan)
    steps = np.diff(table.lines[counted])
    # In a single column, an empty line may be a missing reading.
    if table.layout.width == 1 and steps.size and steps.max() > steps.min():
        row = np.flatnonzero(counted)[np.argmax(steps > steps.min()) + 1]
        cause = "`spacing` does not count the line above; write NAN if it is a missing reading"
        table.source.warn(table.lines[row], cause)
    low, high = _numeric_range(table, settings)
    slack = _ROUNDING * spacing
    return Timeline(values, low - slack, high + slack, "a row of readings for `spacing` to count")


def _read_numbers(table: Table, numbers: NumberReader, settings: Settings) -> Timeline:
    written = numbers.read(table.times, table.lines, table.time_label)
    if settings.time_unit is None and (doubt := doubt_seconds(table.time_titles(), written)):
        table.warn(int(np.argmax(np.isfinite(written))), doubt.warning())
        table.source.advice |= {key: (value, doubt.cause) for key, value in doubt.keys.items()}
    values = to_seconds(written, settings.time_unit)
    values[np.isinf(values)] = math.nan
    low, high = to_seconds(np.array(_numeric_range(table, settings)), settings.time_unit)
    return Timeline(values, low, high)


def _numeric_range(table: Table, settings: Settings) -> list[float]:
    ends = []
    for key, bound, default in (
        ("from", settings.first, -math.inf),
        ("to", settings.last, math.inf),
    ):
        end = default if bound is None else to_number(str(bound), ".")
        if bound is not None and bound != default and not math.isfinite(end):
            raise _bad_bound(table, key, bound, "a number, as the times in the file are")
        ends.append(end)
    return ends


def _read_timestamps(table: Table, settings: Settings) -> Timeline:
    """Return the timeline of a column of dates, or of times of day without dates."""
    pattern = settings.date_format
    stamps = Timestamps.read([respell(t, pattern) for t in table.times] if pattern else table.times)
    stamps = stamps.with_fractions(table.fractions())
    if table.layout.kind == "clock":
        return _read_clocks(table, stamps, settings)
    if len(names := stamps.unknown_zones) > 1 and settings.time_zone is None:
        cause = f"the zone changes between {names[0]} and {names[1]}; {_SET_ZONE}"
        raise InputError(f"{table.source.name}: {cause}")
    if order := "ymd" if pattern else settings.date_order:
        return _read_dates(table, stamps, order, settings)
    candidates = {order: stamps.local(order) - np.nan_to_num(stamps.offset) for order in ORDERS}
    timelines, failures = [], []
    for order in plausible_orders(table.source, candidates):
        try:
            timelines.append(_read_dates(table, stamps, order, settings))
        except InputError as error:
            failures.append(error)
    if not timelines:
        raise failures[0]
    return _agreed(table, timelines)


def _agreed(table: Table, timelines: list[Timeline]) -> Timeline:
    """Return one of the timelines, which must give the same rows and the same elapsed times."""
    chosen, *alternatives = [line for line in timelines if line.inside().any()] or timelines[:1]
    rows = np.flatnonzero(chosen.inside())
    for alternative in alternatives:
        same = np.array_equal(rows, np.flatnonzero(alternative.inside()))
        if not (same and np.array_equal(chosen.seconds(rows), alternative.seconds(rows))):
            raise _ambiguous(table, chosen, alternative)
    return chosen


def _read_clocks(table: Table, stamps: Timestamps, settings: Settings) -> Timeline:
    shown_times = stamps.local(None) - np.nan_to_num(stamps.offset)
    values, doubtful = clocks.past_midnight(shown_times)
    timeline = Timeline(values, expected=_expected("a time", settings), offsets=stamps.offset)
    timeline = _bounded(table, timeline, settings)
    if not np.array_equal(values, shown_times, equal_nan=True):
        low = _on_the_right_day(table, "from", settings.first, timeline.low, values)
        high = _on_the_right_day(table, "to", settings.last, timeline.high, values)
        timeline = replace(timeline, low=low, high=high)
    cause = "the clock is taken to have passed midnight in the gap before this row"
    warnings = [(row, cause) for row in doubtful[timeline.inside()[doubtful]][:1]]
    row = int(np.argmax(timeline.inside()))
    if table.times[row].count(":") == 1 and settings.date_format is None:
        cause = f"{shown(table.times[row])} is read as hours and minutes"
        hint = '`date_format` in [data] settles it, as "%H:%M" or "%M:%S"'
        warnings.append((row, f"{cause}; {hint}"))
    return replace(timeline, warnings=tuple(warnings))


def _on_the_right_day(
    table: Table, key: str, bound: Bound, instant: float, values: np.ndarray
) -> float:
    """Move a time of day past midnight, if that is where the log has it."""
    start, end = np.nanmin(values), np.nanmax(values)
    if bound is None or isinstance(bound, int | float) or instant >= start:
        return instant
    if end - start >= DAY:
        expected = "a time of the first day; on later days, let the hours pass 24"
        raise _bad_bound(table, key, bound, expected)
    return instant + DAY if instant + DAY - end < start - instant else instant


def _read_dates(table: Table, stamps: Timestamps, order: str, settings: Settings) -> Timeline:
    local, offsets = stamps.local(order), stamps.offset
    skipped = np.zeros(len(local), bool)
    if zone := settings.zone():
        by_zone, skipped = clocks.zone_offsets(local, zone)
        skipped &= np.isnan(offsets)
        offsets = np.where(np.isnan(offsets), by_zone, offsets)
    expected = _expected("a date", settings)
    timeline = Timeline(local - np.nan_to_num(offsets), 0, 0, expected, offsets, order)
    timeline = _bounded(table, timeline, settings)
    for row in np.flatnonzero(skipped & timeline.inside())[:1]:
        cause = f"clocks in {zone} skip {shown(table.times[row])}, so the log does not follow them"
        raise table.error(row, f"{cause}; leave out `time_zone`")
    return _follow_clocks(table, timeline, settings) if np.isnan(offsets).all() else timeline


def _follow_clocks(table: Table, timeline: Timeline, settings: Settings) -> Timeline:
    """Undo daylight saving time in a log without a zone, if it shows the clocks going back.

    An hour that is only missing may be a real gap, so by itself that draws just a warning.
    """
    rows = clocks.oldest_first(timeline.values)
    if not (inside := np.flatnonzero(timeline.inside()[rows])).size:
        return timeline
    rows = rows[inside[0] : inside[-1] + 1]
    hours = clocks.clock_changes(timeline.values[rows])
    back = [i for i in np.flatnonzero(hours < 0) if not _is_duplicate(table, *rows[i : i + 2])]
    if not back:
        cause = f"the clocks may have changed by an hour here, which is not corrected; {_SET_ZONE}"
        return replace(timeline, warnings=tuple((row, cause) for row in rows[1:][hours != 0][:1]))
    values = timeline.values.copy()
    values[rows[1:]] -= clocks.HOUR * np.cumsum(hours)
    shift = values[rows[-1]] - timeline.values[rows[-1]]
    values[~np.isin(np.arange(len(values)), rows) & (values > timeline.high)] += shift
    high = timeline.high + (0 if isinstance(settings.last, int | float) else shift)
    cause = "the clocks seem to go back an hour here, and the times are corrected for that"
    warning = rows[back[0] + 1], f"{cause}; `time_zone` in [data] confirms it"
    return replace(timeline, values=values, high=high, warnings=(warning,))


def _is_duplicate(table: Table, one: int, other: int) -> bool:
    """Return whether two rows have the same time and no two readings that differ."""
    pairs = {(cells[one].strip(), cells[other].strip()) for cells in table.columns.values()}
    differ = any(a != b and is_number(a) and is_number(b) for a, b in pairs)
    return table.times[one] == table.times[other] and not differ


def _expected(kind: str, settings: Settings) -> str:
    for key in ("date_format", "date_order"):
        if value := getattr(settings, key):
            return f'{kind} with `{key}` "{value}"'
    return f"{kind} in a known spelling; `date_format` in [data] states another"


def _bounded(table: Table, timeline: Timeline, settings: Settings) -> Timeline:
    low = _instant(table, timeline, "from", settings.first, settings.date_format)
    high = _instant(table, timeline, "to", settings.last, settings.date_format)
    return replace(timeline, low=low, high=high)


def _instant(
    table: Table, timeline: Timeline, key: str, bound: Bound, pattern: str | None
) -> float:
    """Return the instant that `from` or `to` stands for."""
    values, is_end = timeline.values, key == "to"
    known = np.flatnonzero(~np.isnan(values))
    if bound is None or not known.size:
        return math.inf if is_end else -math.inf
    if isinstance(bound, int | float) and not isinstance(bound, bool):
        return min(values[known[0]], values[known[-1]]) + np.round(float(str(bound)) * SECOND)
    text = (respell(str(bound), pattern) if pattern else "") or str(bound)
    stamp = Timestamps.read([text])
    local = stamp.local(timeline.order)[0]
    if math.isnan(local) or (pattern and timeline.order and not re.match(r"\d{4}", text)):
        raise _bad_bound(
            table, key, bound, f"a time like the file's {shown(table.times[known[0]])}"
        )
    if is_end and not split_timestamp(text)[1]:
        local += DAY - 1
    return local - _offset_of_bound(table, timeline, key, local, stamp.offset[0])


def _offset_of_bound(
    table: Table, timeline: Timeline, key: str, local: float, stated: float
) -> float:
    """Return the offset of the zone that a bound states, or else that of the nearest row."""
    assert timeline.offsets is not None
    zoned = ~np.isnan(timeline.values + timeline.offsets)
    if not zoned.any():
        if not math.isnan(stated):
            cause = f"the times have no zone, so that of `{key}` is ignored"
            table.source.warnings.append(f"{table.source.name}: {cause}")
        return 0.0
    if not math.isnan(stated):
        return stated
    offsets = timeline.offsets[zoned]
    distance = np.abs(timeline.values[zoned] + offsets - local)
    nearest = offsets[distance == distance.min()]
    # An hour that the clocks repeat counts in full.
    return nearest.min() if key == "to" else nearest.max()


def _bad_bound(table: Table, key: str, bound: Bound, expected: str) -> InputError:
    return InputError(f"{table.source.name}: `{key}` is {shown(str(bound))}, not {expected}")


def _ambiguous(table: Table, one: Timeline, other: Timeline) -> InputError:
    row = int(np.argmax(np.abs(one.values - other.values) > 0))
    names = [ORDER_NAMES[str(line.order)] for line in (one, other)]
    cause = (
        f"{shown(table.times[row])} may be {names[0]} or {names[1]}, and the column does not "
        f'tell; set `date_order` to "{one.order}" or "{other.order}" in [data]'
    )
    if np.array_equal(one.values, other.values, equal_nan=True):
        return InputError(
            f"{table.source.name}: `from` or `to` may be {names[0]} or {names[1]}; "
            "write it as year-month-day, or set `date_order` in [data]"
        )
    return table.error(row, cause)
