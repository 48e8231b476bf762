"""Leave instruments' error codes out of a series of readings, and notice other wild values.

A value is never a code by itself, since -100 is also a temperature. It is one where the readings
around it do not lead to it. Any other outlier may be real, so it stays in the data.
"""

from itertools import pairwise

import numpy as np

from trrbml.files.logs.instruments import ERROR_CODES, OVERLOADS, ROUND_CODES

Finding = tuple[int, str]
"""A finding is the index of the first value that it concerns, and a warning about it."""

_NEIGHBOURS = 5
"""A code is compared with this many readings on each side."""
_CODE_STEPS = 5
"""A code is far from its neighbours if it is more than this many of their usual steps away."""
_CODE_SHARE = 0.1
"""It must also be away by this share of its own size."""
_WINDOW = 5
"""A wild value is far from the median of this many values around it."""
_WILD_STEPS = 10, 100
_WILD_RANGES = 1.5, 0.5
"""It is away by either pair of multiples of the column's usual step and of its range."""
_FEWEST_FOR_SCALE = 12
"""Fewer values give their usual step only roughly, so a wild one must be farther away."""
_FEWEST_FOR_ENDS = 10
"""The first and last values have neighbours on one side, so they are judged only among so many."""
_LONGEST_BURST, _FEWEST_FOR_BURSTS = 10, 30
"""A burst of wild values has at most so many, in a column of at least so many."""
_PULSE_BASE = 0.02
"""A leap from less than this share of its height is a pulse."""
_SETTLED = 0.05
"""A first value is wild only if the next step is below this share of its distance."""
_KINDS_NAMED = 5
"""A column draws a warning for at most this many different codes."""


def screen(values: np.ndarray) -> tuple[np.ndarray, list[Finding]]:
    """Return the values with NaN for error codes, and what there is to say about them."""
    known = np.flatnonzero(np.isfinite(values))
    series = values[known]
    failed, doubtful = _error_codes(series)
    findings = []
    for mask, verdict in (
        (failed, "looks like an error code, far from its neighbours, and is left out"),
        (doubtful, "may be an error code, but is used as a reading; `missing` leaves it out"),
    ):
        for code in np.unique(series[mask])[:_KINDS_NAMED]:
            findings.append(_finding(values, known[mask & (series == code)], verdict))
    rest = known[~failed & ~doubtful]
    if (wild := rest[_wild(values[rest]) | _bursts(values[rest])]).size:
        verdict = "is far from its neighbours, but is used as a reading; `missing` leaves it out"
        findings.append(_finding(values, wild, verdict))
    screened = values.copy()
    screened[known[failed]] = np.nan
    return screened, sorted(findings)


def _finding(values: np.ndarray, places: np.ndarray, verdict: str) -> Finding:
    more = f" ({len(places):,} such cells in all)" if len(places) > 1 else ""
    return int(places[0]), f"{values[places[0]]:.10g} {verdict}{more}"


def _runs(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length of each run of equal values."""
    starts = np.flatnonzero(np.r_[True, series[1:] != series[:-1]][: len(series)])
    return starts, np.diff(np.r_[starts, len(series)])


def _error_codes(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which values are error codes, and which may be codes or else set values."""
    size = np.abs(series)
    listed = np.isin(series, ERROR_CODES) | ((size >= OVERLOADS[0]) & (size <= OVERLOADS[1]))
    others = np.flatnonzero(~listed)
    if not listed.any():
        return listed, listed
    if len(others) < 2:
        is_round = np.isin(series, ROUND_CODES)
        near = _among_few(series, series[others])
        return listed & ~is_round & ~near, is_round & ~near
    starts, lengths = _runs(series)
    coded = listed[starts]
    codes = series[starts[coded]]
    far, level = _far(codes, series[others], np.searchsorted(others, starts[coded]))
    # A set point or a switched power steps between exact levels, and holds them or rests at zero.
    is_set = np.isin(codes, ROUND_CODES) & ~np.isnan(level) & ((lengths[coded] > 1) | (level == 0))
    verdicts = np.zeros((2, len(starts)), bool)
    verdicts[:, coded] = far & ~is_set, far & is_set
    failed, doubtful = np.repeat(verdicts, lengths, axis=1)
    return failed, doubtful


def _among_few(series: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Return which values are near the only plain reading, or else all near one another."""
    tolerance = _CODE_SHARE * np.abs(series)
    if readings.size:
        return np.abs(series - readings[0]) <= tolerance
    return (np.ptp(series) > 0) & (np.ptp(series) <= tolerance) & (np.abs(series) < OVERLOADS[0])


def _far(codes: np.ndarray, readings: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each code is far from the readings at its place, and their constant level.

    The level is NaN where the readings vary. A code that lies between its two neighbours is on
    their way, however steep that is.
    """
    width = min(2 * _NEIGHBOURS, len(readings))
    first = np.clip(at - _NEIGHBOURS, 0, len(readings) - width)
    step = np.median(np.abs(np.diff(readings[first[:, None] + np.arange(width)])), axis=1)
    sides = readings[np.clip([at - 1, at], 0, len(readings) - 1)]
    distance = np.maximum(sides.min(axis=0) - codes, codes - sides.max(axis=0))
    far = distance > np.maximum(_CODE_STEPS * step, _CODE_SHARE * np.abs(codes))
    is_level = (step == 0) & (sides[0] == sides[0].round())
    return far, np.where(is_level, sides[0], np.nan)


def _wild(series: np.ndarray) -> np.ndarray:
    """Return which values are far from their neighbours. A run of equal values counts as one."""
    starts, lengths = _runs(series)
    if len(starts) < 3:
        return np.zeros(len(series), bool)
    values = series[starts]
    with np.errstate(over="ignore", invalid="ignore"):
        median = _running_median(values)
        distance = np.abs(values - median)
        calm = values[distance <= min(_WILD_RANGES) * np.ptp(median)]
        if calm.size and np.ptp(calm):
            limit = _wild_limit(values, calm)
            # A supply that is switched off reads exactly zero for a while.
            wild = (distance > limit) & ((values != 0) | (lengths == 1))
        else:  # A constant has no scale but its size, and a pulse from zero is no outlier.
            wild = (distance > np.abs(median)) & (median != 0) & (lengths == 1)
        # A series that begins with a jump, such as a flux, goes on moving fast.
        wild[0] &= abs(values[2] - values[1]) < _SETTLED * distance[0]
    return np.repeat(wild, lengths)


def _bursts(series: np.ndarray) -> np.ndarray:
    """Return which values lie in a short stretch that leaps far away and back.

    Such a stretch is its own running median. One that leaps from about zero is a pulse.
    """
    found = np.zeros(len(series), bool)
    if len(series) < _FEWEST_FOR_BURSTS:
        return found
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(series)
        leaps = np.flatnonzero(np.abs(steps) > _WILD_STEPS[1] * np.median(np.abs(steps)))
        if not 2 <= len(leaps) <= 2 * _KINDS_NAMED:
            return found
        for away, back in pairwise(leaps.tolist()):
            if back - away <= _LONGEST_BURST and steps[away] * steps[back] < 0:
                burst, others = (
                    np.s_[away + 1 : back + 1],
                    np.r_[: away + 1, back + 1 : len(series)],
                )
                height, spread = np.abs(steps[[away, back]]).min(), np.ptp(series[others])
                far = height > _WILD_RANGES[0] * spread > 0
                is_pulse = abs(series[away]) < _PULSE_BASE * height or not series[burst].any()
                found[burst] |= far and not is_pulse
    return found


def _wild_limit(values: np.ndarray, calm: np.ndarray) -> float:
    """Return how far from its neighbours a value may be, given the ``calm`` ones among them."""
    is_short = len(values) < _FEWEST_FOR_SCALE
    step = np.median(np.abs(np.diff(calm if is_short else values)))
    limits = np.maximum(np.multiply(_WILD_STEPS, step), np.multiply(_WILD_RANGES, np.ptp(calm)))
    if is_short:
        return max(limits.min() * _FEWEST_FOR_SCALE / len(calm), abs(np.median(calm)) / 2)
    return limits.min()


def _running_median(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, _WINDOW // 2, mode="edge")
    median = np.median(np.lib.stride_tricks.sliding_window_view(padded, _WINDOW), axis=1)
    if len(values) >= _FEWEST_FOR_ENDS:
        # A steep transient at an end is no outlier, if the next step is steep too.
        for end, three in ((0, values[:3]), (-1, values[:-4:-1])):
            middle, reach = np.median(three), _CODE_STEPS * abs(three[1] - three[2])
            median[end] = three[0] if abs(three[0] - middle) <= reach else middle
    return median
