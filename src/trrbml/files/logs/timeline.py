"""Parse the column of times and the range to keep, and infer the order of day and month."""

import math
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone

import numpy as np

from trrbml.errors import InputError
from trrbml.files.logs.dates import DAY, ORDERS, SECOND, Timestamps, split_timestamp
from trrbml.files.logs.numbers import NumberReader, to_number
from trrbml.files.logs.source import shown
from trrbml.files.logs.table import Table

Bound = float | str | date | time | None
"""The keys `from` and `to` have values of these types."""

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LAST_DAY = 2932896 * DAY
"""This is 31 December 9999, the last day that `datetime` can hold."""


@dataclass(frozen=True)
class Timeline:
    """A timeline has each row's time, NaN where it is unreadable, and the range to keep."""

    values: np.ndarray
    low: float
    high: float
    expected: str = "a number"
    offsets: np.ndarray | None = None
    """These are the offsets of the rows' time zones, or None for a column of seconds."""
    order: str | None = None

    def inside(self) -> np.ndarray:
        return (self.values >= self.low) & (self.values <= self.high)

    def seconds(self, rows: np.ndarray) -> np.ndarray:
        values = self.values[rows]
        return values if self.offsets is None else (values - values[:1]) / SECOND

    def date_of(self, row: int) -> str | None:
        if self.offsets is None or self.order is None:
            return None
        offset = self.offsets[row]
        local = min(self.values[row] + np.nan_to_num(offset), _LAST_DAY)
        zone = None if math.isnan(offset) else timezone(timedelta(microseconds=offset))
        return (datetime(1970, 1, 1, tzinfo=zone) + timedelta(microseconds=local)).isoformat()


def read_seconds(table: Table, numbers: NumberReader, first: Bound, last: Bound) -> Timeline:
    """Return the timeline of a column of numbers."""
    values = numbers.read(table.times, table.lines, table.time_label)
    values[np.isinf(values)] = math.nan
    ends = []
    for key, bound, default in (("from", first, -math.inf), ("to", last, math.inf)):
        end = default if bound is None else to_number(str(bound), ".")
        if bound is not None and bound != default and not math.isfinite(end):
            raise _bad_bound(table, key, bound, "a number, as the times in the file are")
        ends.append(end)
    return Timeline(values, ends[0], ends[1])


def read_timestamps(
    table: Table, has_days: bool, order: str | None, first: Bound, last: Bound
) -> Timeline:
    """Return the timeline of a column of dates, or of clocks without days."""
    stamps = Timestamps.read(table.times)
    orders = [None] if not has_days else [order] if order else list(ORDERS)
    candidates = {order: stamps.local(order) - np.nan_to_num(stamps.offset) for order in orders}
    if len(candidates) > 1:
        candidates = _most_plausible(table, candidates)
    timelines, failure = [], None
    for candidate, values in candidates.items():
        try:
            low = _instant(table, "from", first, values, stamps.offset, candidate)
            high = _instant(table, "to", last, values, stamps.offset, candidate)
        except InputError as error:
            failure = failure or error
            continue
        expected = "a time" if candidate is None else "a date"
        if order:
            expected += f' with `date_order` "{order}"'
        timelines.append(Timeline(values, low, high, expected, stamps.offset, candidate))
    if failure and not timelines:
        raise failure
    chosen, *alternatives = [line for line in timelines if line.inside().any()] or timelines[:1]
    rows = np.flatnonzero(chosen.inside())
    for alternative in alternatives:
        same = np.array_equal(rows, np.flatnonzero(alternative.inside()))
        if not (same and np.array_equal(chosen.seconds(rows), alternative.seconds(rows))):
            raise _ambiguous(table, chosen, alternative)
    return chosen


def _most_plausible(
    table: Table, candidates: dict[str | None, np.ndarray]
) -> dict[str | None, np.ndarray]:
    """Keep the orders of day, month and year that fit the column best.

    The best evidence is a log that runs on through midnight: in a wrong order it leaps by a month
    or a year just then. Next comes the number of impossible dates and of steps backwards.
    """
    violations, midnights, yearly = {}, {}, {}
    for order, values in candidates.items():
        known = values[~np.isnan(values)]
        steps, turns = np.diff(known), np.diff(known // DAY) != 0
        backwards = min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0))
        violations[order] = len(values) - len(known) + backwards
        usual = np.abs(steps[~turns]).max(initial=0)
        leaps = np.abs(steps[turns])
        midnights[order] = np.count_nonzero(leaps <= min(1.5 * usual, DAY))
        yearly[order] = bool(leaps.size and leaps.min() > 360 * DAY)
    rank = {order: (-midnights[order], violations[order], yearly[order]) for order in candidates}
    best = [order for order in candidates if rank[order] == min(rank.values())]
    order = best[0]
    if any(
        violations[o] <= violations[order] and not yearly[o] for o in candidates if o not in best
    ):
        table.source.warnings.append(
            f"{table.source.name}: the dates are read {_ORDER_NAMES[str(order)]}, since only then "
            f'does the log run on through midnight; `date_order = "{order}"` in [data] confirms it'
        )
    return {order: candidates[order] for order in best}


def _instant(
    table: Table, key: str, bound: Bound, values: np.ndarray, offsets: np.ndarray, order: str | None
) -> float:
    """Return the instant that `from` or `to` stands for."""
    is_end = key == "to"
    known = np.flatnonzero(~np.isnan(values))
    if bound is None or not known.size:
        return math.inf if is_end else -math.inf
    if isinstance(bound, int | float) and not isinstance(bound, bool):
        return min(values[known[0]], values[known[-1]]) + np.round(float(str(bound)) * SECOND)
    text = str(bound)
    stamp = Timestamps.read([text])
    local, offset = stamp.local(order)[0], stamp.offset[0]
    if math.isnan(local):
        example = shown(table.times[known[0]])
        raise _bad_bound(table, key, bound, f"a time like the file's {example}")
    if is_end and not split_timestamp(text)[1]:
        local += DAY - 1
    zoned = known[~np.isnan(offsets[known])]
    if not zoned.size:
        warning = f"{table.source.name}: the times have no zone, so that of `{key}` is ignored"
        if not math.isnan(offset) and warning not in table.source.warnings:
            table.source.warnings.append(warning)
        return local
    if math.isnan(offset):
        # An hour that the clocks repeat counts in full.
        distance = np.abs(values[zoned] + offsets[zoned] - local)
        nearest = offsets[zoned[distance == distance.min()]]
        offset = nearest.min() if is_end else nearest.max()
    return local - offset


def _bad_bound(table: Table, key: str, bound: Bound, expected: str) -> InputError:
    return InputError(f"{table.source.name}: `{key}` is {shown(str(bound))}, not {expected}")


def _ambiguous(table: Table, one: Timeline, other: Timeline) -> InputError:
    row = int(np.argmax(np.abs(one.values - other.values) > 0))
    names = [_ORDER_NAMES[str(line.order)] for line in (one, other)]
    cause = (
        f"{shown(table.times[row])} may be {names[0]} or {names[1]}, and the column does not "
        f'tell; set `date_order` to "{one.order}" or "{other.order}" in [data]'
    )
    if np.array_equal(one.values, other.values, equal_nan=True):
        return InputError(
            f"{table.source.name}: `from` or `to` may be {names[0]} or {names[1]}; "
            "write it as year-month-day, or set `date_order` in [data]"
        )
    return table.source.error(table.lines[row], cause, table.time_label)
