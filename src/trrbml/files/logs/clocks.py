"""Turn what a clock shows into elapsed time, across midnight and daylight saving time.

Times are microseconds, one for each row, and NaN where a row has none.
"""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from trrbml.files.logs.dates import DAY, EPOCH, LAST_DAY, SECOND

HOUR = 3600 * SECOND

_MIDNIGHT_STEPS = 3
"""The step across midnight may be this many times the longest other step, or else an hour."""
_ZONE_GRAIN = HOUR / 4
"""Clocks change only at multiples of this time."""
_CHANGE_MONTHS = 3, 4, 9, 10, 11
_CHANGE_HOURS = 4
"""Most countries change their clocks in those months, in the first hours of a Sunday."""
_FIRST_DAY = -719161 * DAY
"""This is 2 January of the year 1, the first day for which a zone's offset can be found."""


def direction(times: np.ndarray) -> int:
    """Return 1 if most steps go forward, -1 if most go back, and 0 if there are none."""
    later, earlier = times[1:] > times[:-1], times[1:] < times[:-1]
    balance = np.count_nonzero(later) - np.count_nonzero(earlier)
    return int(np.sign(balance)) or int(later.any())


def oldest_first(times: np.ndarray) -> np.ndarray:
    """Return the rows that have a time, in the order in which they were logged."""
    rows = np.flatnonzero(~np.isnan(times))
    return rows[:: direction(times[rows]) or 1]


def past_midnight(clocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add a day to times of day after each midnight, and return the rows where that is doubtful.

    It is doubtful after a long gap. Any other step back, such as a restart from zero, is left to be
    refused.
    """
    rows = oldest_first(clocks)
    if len(rows) == 2 and np.ptp(clocks[rows]) > DAY - HOUR:
        rows = np.sort(rows)  # The only step is across midnight, so it shows no direction.
    steps = np.diff(clocks[rows])
    across = (steps >= -DAY) & (steps <= -DAY / 2)
    is_usual = steps + DAY <= max(_MIDNIGHT_STEPS * steps.max(initial=0), HOUR)
    midnights = across & (is_usual | (clocks[rows[1:]] >= HOUR))
    times = clocks.copy()
    times[rows[1:]] += DAY * np.cumsum(midnights)
    return times, rows[1:][midnights & ~is_usual]


def zone_offsets(local: np.ndarray, zone: ZoneInfo) -> tuple[np.ndarray, np.ndarray]:
    """Return each local time's offset from UTC, and whether the zone's clocks skip that time.

    In the hour that the clocks repeat, they are taken to go back at the log's smallest step.
    """
    rows = oldest_first(local)
    times = local[rows]
    grains, grain_of_row = np.unique(times // _ZONE_GRAIN, return_inverse=True)
    both = np.array([_offsets_at(grain * _ZONE_GRAIN, zone) for grain in grains.tolist()])
    early, late = both.reshape(-1, 2)[grain_of_row].T
    steps = np.diff(times)
    # A change beyond an end of the log is likelier than one at a repeated time, unless it's hourly.
    beyond = 1 if steps.size and np.median(steps) >= HOUR / 2 else -1
    steps = np.r_[beyond, steps, beyond]
    edges = np.flatnonzero(np.diff(np.r_[False, early > late, False]))
    offsets, skipped = np.full(len(local), np.nan), np.zeros(len(local), bool)
    offsets[rows], skipped[rows] = early, early < late
    for start, end in edges.reshape(-1, 2):
        change = start + np.argmin(steps[start : end + 1])
        offsets[rows[change:end]] = late[change:end]
    return offsets, skipped


def _offsets_at(local: float, zone: ZoneInfo) -> list[float]:
    """Return the offsets before and after any change of the clocks that concerns this time."""
    moment: datetime = EPOCH + timedelta(microseconds=min(max(local, _FIRST_DAY), LAST_DAY))
    offsets = (zone.utcoffset(moment.replace(fold=fold)) for fold in (0, 1))
    return [(offset or timedelta()).total_seconds() * SECOND for offset in offsets]


def clock_changes(times: np.ndarray) -> np.ndarray:
    """Return, for each step of a steady log, the hours by which the clocks seem to have changed.

    That is -1 or 1 where the step is an hour off the usual one on a night when clocks change.
    """
    steps = np.diff(times)
    if len(steps) < 3:
        return np.zeros(len(steps))
    usual = np.median(steps)
    hours = np.rint((steps - usual) / HOUR)
    is_an_hour = (np.abs(hours) == 1) & (np.abs(steps - usual - hours * HOUR) <= usual / 2)
    is_an_hour &= usual <= HOUR
    after = times[1:].astype("int64").astype("datetime64[us]")
    is_sunday = np.is_busday(after.astype("datetime64[D]"), weekmask="Sun")
    in_season = np.isin(after.astype("datetime64[M]").astype(int) % 12 + 1, _CHANGE_MONTHS)
    at_night = times[1:] % DAY < (_CHANGE_HOURS + 1) * HOUR
    return np.where(is_an_hour & is_sunday & in_season & at_night, hours, 0)
